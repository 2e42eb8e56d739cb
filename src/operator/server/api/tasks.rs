//! Projects, tasks, labels and assignments.

use std::ops::RangeInclusive;

use schemars::JsonSchema;
use serde::Deserialize;
use uuid::Uuid;

use super::operation::{ApiResult, Call, Data, Nothing};
use crate::operator::server::failure::Failure;
use crate::operator::store::{
    self, Assignment, Fields, Filter, Item, Label, Project, Task, tenant_id,
};

const OPEN: &[&str] = &["todo", "in_progress"];
const TASK_STATUSES: &[&str] = &["todo", "in_progress", "done"];

/// Blanks around a name are dropped before it is measured.
fn text(
    field: &str,
    value: Option<&str>,
    length: RangeInclusive<usize>,
) -> Result<Option<String>, Failure> {
    let is_name = *length.start() > 0;
    let (min, max) = length.clone().into_inner();
    match value.map(|value| if is_name { value.trim() } else { value }) {
        Some(value) if !length.contains(&value.chars().count()) => Err(Failure::invalid(format!(
            "{field} has {} characters; use {min} to {max}",
            value.chars().count()
        ))),
        Some(value) if value.contains('\0') => Err(Failure::invalid(format!(
            "{field} has a NUL character; remove it"
        ))),
        value => Ok(value.map(str::to_owned)),
    }
}

fn one_of(
    field: &str,
    value: Option<&str>,
    allowed: &[&'static str],
) -> Result<Option<&'static str>, Failure> {
    let wrong = |value| {
        let message = format!("{field} is {value:?}; use one of {}", allowed.join(", "));
        Failure::new(
            http::StatusCode::BAD_REQUEST,
            format!("invalid_{field}"),
            message,
        )
    };
    value
        .map(|value| {
            allowed
                .iter()
                .copied()
                .find(|known| *known == value)
                .ok_or_else(|| wrong(value))
        })
        .transpose()
}

impl<I> Call<I> {
    /// The item that the path names.
    async fn item<T: Item>(&self) -> Result<(Uuid, T), Failure> {
        let id = self.subject("a UUID")?;
        let found = self
            .caller
            .sources
            .store
            .get(&self.caller.scope, id)
            .await?;
        Ok((id, found.ok_or_else(|| Failure::not_found(T::NOUN))?))
    }

    async fn create<Parent: Item, T: Item>(
        &self,
        parent_column: &'static str,
        fields: Fields,
    ) -> ApiResult<T> {
        let fields = fields.with(parent_column, Some(self.item::<Parent>().await?.0));
        written(
            self.caller
                .sources
                .store
                .create(&self.caller.scope, Uuid::new_v4(), fields)
                .await,
            Parent::NOUN,
        )
    }

    async fn update<T: Item>(&self, fields: Fields) -> ApiResult<T> {
        written(
            self.caller
                .sources
                .store
                .update(&self.caller.scope, self.subject("a UUID")?, fields)
                .await,
            T::NOUN,
        )
    }
}

/// `needed` is what must exist for the write.
fn written<T: Item>(outcome: Result<Option<T>, store::Error>, needed: &str) -> ApiResult<T> {
    match outcome {
        Ok(Some(item)) => Ok(item.into()),
        Ok(None) | Err(store::Error::MissingParent(_)) => Err(Failure::not_found(needed)),
        Err(store::Error::Duplicate(_)) => Err(Failure::conflict(
            format!("duplicate_{}", T::NOUN),
            format!("that {} already exists", T::NOUN),
        )),
        Err(error) => Err(error.into()),
    }
}

pub async fn get<T: Item>(call: Call<Nothing>) -> ApiResult<T> {
    Ok(call.item::<T>().await?.1.into())
}

pub async fn delete<T: Item>(call: Call<Nothing>) -> ApiResult<()> {
    let deleted = call
        .caller
        .sources
        .store
        .delete::<T>(&call.caller.scope, call.subject("a UUID")?)
        .await?;
    if deleted {
        Ok(().into())
    } else {
        Err(Failure::not_found(T::NOUN))
    }
}

async fn list<T: Item, I>(call: &Call<I>, filter: Filter<'_>) -> ApiResult<Vec<T>> {
    let (items, total) = call
        .caller
        .sources
        .store
        .list(&call.caller.scope, filter, call.window)
        .await?;
    Ok(Data::page(items, total, call.window))
}

pub async fn children<Parent: Item, T: Item>(call: Call<Nothing>) -> ApiResult<Vec<T>> {
    let parent = Some(call.item::<Parent>().await?.0);
    list(
        &call,
        Filter {
            parent,
            statuses: &[],
        },
    )
    .await
}

pub async fn projects(call: Call<Nothing>) -> ApiResult<Vec<Project>> {
    list(&call, Filter::default()).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ProjectFields {
    /// 1 to 200 characters. A name that a namespace could have is that namespace's, and cannot change.
    name: String,
    /// At most 1000 characters.
    description: Option<String>,
    /// active (the default) or archived.
    status: Option<String>,
}

impl ProjectFields {
    fn checked(&self) -> Result<(String, Fields), Failure> {
        let name = text("name", Some(&self.name), 1..=200)?;
        let fields = (Fields::default().with("name", name.clone()))
            .with(
                "description",
                text("description", self.description.as_deref(), 0..=1000)?,
            )
            .with(
                "status",
                one_of("status", self.status.as_deref(), &["active", "archived"])?,
            );
        Ok((name.unwrap_or_default(), fields))
    }
}

fn could_be_namespace(name: &str) -> bool {
    name.len() <= 63 && crate::compiler::validate::label(name).is_ok()
}

pub async fn create_project(Call { caller, input, .. }: Call<ProjectFields>) -> ApiResult<Project> {
    let (name, fields) = input.checked()?;
    if !caller.scope.has(&name) {
        return Err(Failure::forbidden(
            "tenant_limited",
            "API key is limited to a tenant",
        ));
    }
    let id = if could_be_namespace(&name) {
        tenant_id(&name)
    } else {
        Uuid::new_v4()
    };
    written(
        caller.sources.store.create(&caller.scope, id, fields).await,
        Project::NOUN,
    )
}

pub async fn update_project(call: Call<ProjectFields>) -> ApiResult<Project> {
    let (name, fields) = call.input.checked()?;
    let (_, project) = call.item::<Project>().await?;
    if name != project.name && (could_be_namespace(&name) || could_be_namespace(&project.name)) {
        let message =
            "a name that a namespace could have belongs to that namespace; create another project";
        return Err(Failure::conflict("project_name_fixed", message));
    }
    call.update(fields).await
}

pub async fn delete_project(call: Call<Nothing>) -> ApiResult<()> {
    let (id, _) = call.item::<Project>().await?;
    let deleted = call
        .caller
        .sources
        .store
        .delete::<Project>(&call.caller.scope, id)
        .await?;
    let in_use = || {
        Failure::conflict(
            "project_in_use",
            "its namespace still has objects; archive it instead",
        )
    };
    deleted.then(|| ().into()).ok_or_else(in_use)
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TaskFilter {
    /// todo, in_progress, done, or open for the first two.
    pub status: Option<String>,
}

pub async fn all(call: Call<TaskFilter>) -> ApiResult<Vec<Task>> {
    let status = one_of(
        "status",
        call.input.status.as_deref(),
        &[TASK_STATUSES, &["open"]].concat(),
    )?;
    list(
        &call,
        Filter {
            parent: None,
            statuses: if status == Some("open") {
                OPEN
            } else {
                status.as_slice()
            },
        },
    )
    .await
}

/// A change keeps the fields that it leaves out.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TaskFields {
    /// 1 to 300 characters. A new task needs one.
    pub title: Option<String>,
    /// At most 5000 characters.
    pub description: Option<String>,
    /// todo (the default), in_progress or done.
    pub status: Option<String>,
    /// low, medium (the default) or high.
    pub priority: Option<String>,
    /// Lists are in its order. The default is 0.
    pub position: Option<i32>,
}

impl TaskFields {
    fn checked(&self) -> Result<Fields, Failure> {
        Ok(
            (Fields::default().with("title", text("title", self.title.as_deref(), 1..=300)?))
                .with(
                    "description",
                    text("description", self.description.as_deref(), 0..=5000)?,
                )
                .with(
                    "status",
                    one_of("status", self.status.as_deref(), TASK_STATUSES)?,
                )
                .with(
                    "priority",
                    one_of(
                        "priority",
                        self.priority.as_deref(),
                        &["low", "medium", "high"],
                    )?,
                )
                .with("position", self.position),
        )
    }
}

pub async fn create_task(call: Call<TaskFields>) -> ApiResult<Task> {
    call.input
        .title
        .as_ref()
        .ok_or_else(|| Failure::invalid("missing field `title`"))?;
    call.create::<Project, _>("project_id", call.input.checked()?)
        .await
}

fn follows_its_object() -> Failure {
    let message = "its object still needs a person, so the operator keeps the task open, with its description; fix the object";
    Failure::conflict("task_still_needed", message)
}

pub async fn update_task(call: Call<TaskFields>) -> ApiResult<Task> {
    let fields = call.input.checked()?;
    let (_, task) = call.item::<Task>().await?;
    if task.needed
        && call
            .input
            .description
            .as_ref()
            .is_some_and(|new| *new != task.description)
    {
        return Err(follows_its_object());
    }
    let closes = call.input.status.as_deref().map(|status| status == "done");
    match closes {
        Some(true) if task.needed => Err(follows_its_object()),
        Some(false) if task.object.is_some() && !task.needed && task.status == "done" => {
            let message =
                "its object is fixed, so the operator has closed it; create a task of your own";
            Err(Failure::conflict("task_not_needed", message))
        }
        _ => call.update(fields).await,
    }
}

pub async fn delete_task(call: Call<Nothing>) -> ApiResult<()> {
    if call.item::<Task>().await?.1.needed {
        Err(follows_its_object())
    } else {
        delete::<Task>(call).await
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LabelFields {
    /// 1 to 50 characters, unique in the project.
    name: String,
    /// Such as #FF5733.
    color: String,
}

impl LabelFields {
    fn checked(&self) -> Result<Fields, Failure> {
        let digits = self.color.strip_prefix('#').unwrap_or_default();
        if digits.len() != 6 || !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            let message = format!(
                "color is {:?}; write # and six hex digits, as in #FF5733",
                self.color
            );
            return Err(Failure::new(
                http::StatusCode::BAD_REQUEST,
                "invalid_color",
                message,
            ));
        }
        Ok(Fields::default()
            .with("name", text("name", Some(&self.name), 1..=50)?)
            .with("color", Some(&*self.color)))
    }
}

pub async fn create_label(call: Call<LabelFields>) -> ApiResult<Label> {
    call.create::<Project, _>("project_id", call.input.checked()?)
        .await
}

pub async fn update_label(call: Call<LabelFields>) -> ApiResult<Label> {
    call.update(call.input.checked()?).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AssignmentFields {
    /// 1 to 200 characters, in any form.
    assignee: String,
}

pub async fn assign(call: Call<AssignmentFields>) -> ApiResult<Assignment> {
    let fields = Fields::default().with(
        "assignee",
        text("assignee", Some(&call.input.assignee), 1..=200)?,
    );
    call.create::<Task, _>("task_id", fields).await
}
