//! Projects and what they hold, as the API shows them.

use chrono::{DateTime, SecondsFormat, Utc};
use schemars::JsonSchema;
use serde::Serialize;

use crate::operator::store::Error;
use crate::operator::store::session::Row;

pub trait Item: Sized {
    /// What to call one in a message.
    const NOUN: &'static str;
    const TABLE: &'static str;
    const COLUMNS: &'static [&'static str];
    const ORDER: &'static [&'static str];
    /// The columns that lead up to its project, each with the table that it refers to.
    const PARENTS: &'static [(&'static str, &'static str)];

    fn read(row: Stored<'_>) -> Result<Self, Error>;
}

#[derive(Clone, Copy)]
pub struct Stored<'a>(pub(super) &'a Row);

impl Stored<'_> {
    fn id(self, column: &str) -> Result<String, Error> {
        Ok(self.0.id(column)?.to_string())
    }

    fn time(self, column: &str) -> Result<String, Error> {
        Ok(self
            .0
            .get::<DateTime<Utc>>(column)?
            .to_rfc3339_opts(SecondsFormat::Millis, true))
    }
}

const IN_PROJECT: (&str, &str) = ("project_id", "projects");

#[derive(Debug, Serialize, JsonSchema)]
pub struct Project {
    pub id: String,
    /// A namespace's project has the namespace's name.
    pub name: String,
    pub description: String,
    /// active or archived.
    pub status: String,
    pub created_at: String,
    pub updated_at: String,
}

impl Item for Project {
    const NOUN: &'static str = "project";
    const TABLE: &'static str = "projects";
    const COLUMNS: &'static [&'static str] = &[
        "id",
        "name",
        "description",
        "status",
        "created_at",
        "updated_at",
    ];
    const ORDER: &'static [&'static str] = &["name"];
    const PARENTS: &'static [(&'static str, &'static str)] = &[];

    fn read(row: Stored<'_>) -> Result<Self, Error> {
        Ok(Self {
            id: row.id("id")?,
            name: row.0.get("name")?,
            description: row.0.get("description")?,
            status: row.0.get("status")?,
            created_at: row.time("created_at")?,
            updated_at: row.time("updated_at")?,
        })
    }
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Task {
    pub id: String,
    pub project_id: String,
    pub title: String,
    pub description: String,
    /// todo, in_progress or done.
    pub status: String,
    /// low, medium or high.
    pub priority: String,
    pub position: i32,
    /// Kind/namespace/name, if the operator opened the task.
    pub object: Option<String>,
    /// Whether that object still needs a person.
    pub needed: bool,
    pub created_at: String,
    pub updated_at: String,
}

impl Item for Task {
    const NOUN: &'static str = "task";
    const TABLE: &'static str = "tasks";
    const COLUMNS: &'static [&'static str] = &[
        "id",
        "project_id",
        "title",
        "description",
        "status",
        "priority",
        "position",
        "object",
        "needed",
        "created_at",
        "updated_at",
    ];
    const ORDER: &'static [&'static str] = &["position", "created_at", "id"];
    const PARENTS: &'static [(&'static str, &'static str)] = &[IN_PROJECT];

    fn read(row: Stored<'_>) -> Result<Self, Error> {
        Ok(Self {
            id: row.id("id")?,
            project_id: row.id("project_id")?,
            title: row.0.get("title")?,
            description: row.0.get("description")?,
            status: row.0.get("status")?,
            priority: row.0.get("priority")?,
            position: row.0.get("position")?,
            object: row.0.get("object")?,
            needed: row.0.get("needed")?,
            created_at: row.time("created_at")?,
            updated_at: row.time("updated_at")?,
        })
    }
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Label {
    pub id: String,
    pub project_id: String,
    pub name: String,
    pub color: String,
    pub created_at: String,
    pub updated_at: String,
}

impl Item for Label {
    const NOUN: &'static str = "label";
    const TABLE: &'static str = "labels";
    const COLUMNS: &'static [&'static str] = &[
        "id",
        "project_id",
        "name",
        "color",
        "created_at",
        "updated_at",
    ];
    const ORDER: &'static [&'static str] = &["name"];
    const PARENTS: &'static [(&'static str, &'static str)] = &[IN_PROJECT];

    fn read(row: Stored<'_>) -> Result<Self, Error> {
        Ok(Self {
            id: row.id("id")?,
            project_id: row.id("project_id")?,
            name: row.0.get("name")?,
            color: row.0.get("color")?,
            created_at: row.time("created_at")?,
            updated_at: row.time("updated_at")?,
        })
    }
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Assignment {
    pub id: String,
    pub task_id: String,
    pub assignee: String,
    pub created_at: String,
}

impl Item for Assignment {
    const NOUN: &'static str = "assignment";
    const TABLE: &'static str = "assignments";
    const COLUMNS: &'static [&'static str] = &["id", "task_id", "assignee", "created_at"];
    const ORDER: &'static [&'static str] = &["assignee"];
    const PARENTS: &'static [(&'static str, &'static str)] = &[("task_id", "tasks"), IN_PROJECT];

    fn read(row: Stored<'_>) -> Result<Self, Error> {
        Ok(Self {
            id: row.id("id")?,
            task_id: row.id("task_id")?,
            assignee: row.0.get("assignee")?,
            created_at: row.time("created_at")?,
        })
    }
}
