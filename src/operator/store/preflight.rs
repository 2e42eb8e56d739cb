//! Checks what the store assumes of a database, before anything is written to it.

use std::collections::{BTreeMap, BTreeSet};

use sea_orm::DbBackend;

use super::{Error, Session};

const VERSIONS_TABLE: &str = "schema_migrations";
/// An entry of the largest size, escaped, with the rest of its statement.
const LEAST_PACKET_BYTES: i64 = 4 << 20;

const POSTGRES_COLUMNS: &str = "SELECT c.relname::text AS table_name, a.attname::text AS column_name,
    (n.nspname IS NOT DISTINCT FROM current_schema())::int::int8 AS is_near
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace JOIN pg_attribute a ON a.attrelid = c.oid
    WHERE a.attnum > 0 AND NOT a.attisdropped AND n.nspname <> 'pg_catalog' AND pg_table_is_visible(c.oid)";
const MYSQL_COLUMNS: &str =
    "SELECT CAST(table_name AS CHAR) AS table_name, CAST(column_name AS CHAR) AS column_name,
    CAST(1 AS SIGNED) AS is_near FROM information_schema.columns WHERE table_schema = DATABASE()";
const SQLITE_COLUMNS: &str =
    "SELECT lower(t.name) AS table_name, c.name AS column_name, 1 AS is_near
    FROM sqlite_master t JOIN pragma_table_info(t.name) c WHERE t.type = 'table'";

type Tables = BTreeMap<String, BTreeSet<String>>;

/// The tables that have the names of ours.
pub(super) struct Survey {
    /// The database already has a Pointsman store.
    pub has_store: bool,
    pub has_versions: bool,
    /// The tables that belong to another app.
    pub foreign: Vec<String>,
}

/// `definitions` are the statements that create our tables.
pub(super) async fn survey(session: &Session, definitions: &str) -> Result<Survey, Error> {
    let query = match session.backend() {
        DbBackend::Postgres => POSTGRES_COLUMNS,
        DbBackend::MySql => MYSQL_COLUMNS,
        _ => SQLITE_COLUMNS,
    };
    let ours = tables_in(definitions);
    let mut visible = Tables::new();
    let mut near = Tables::new();
    for row in session.rows(query).await? {
        let table = row.get::<String>("table_name")?;
        let column = row.get::<String>("column_name")?;
        if ours.contains_key(&table) {
            if row.get::<i64>("is_near")? == 1 {
                near.entry(table.clone())
                    .or_default()
                    .insert(column.clone());
            }
            visible.entry(table).or_default().insert(column);
        }
    }
    let has_store = visible
        .get("objects")
        .is_some_and(|columns| columns.is_superset(&ours["objects"]));
    // New tables go in the first schema of PostgreSQL's search path, and then hide those of later ones.
    let found = if has_store { visible } else { near };
    let mut foreign: Vec<_> = found
        .iter()
        .filter(|(table, columns)| ours[*table] != **columns)
        .map(|(table, _)| table.clone())
        .collect();
    let has_only_versions = foreign.is_empty() && found.keys().eq([VERSIONS_TABLE]);
    if has_only_versions
        && !session
            .rows("SELECT 1 FROM schema_migrations LIMIT 1")
            .await?
            .is_empty()
    {
        foreign.push(VERSIONS_TABLE.into());
    }
    Ok(Survey {
        has_store,
        has_versions: found.contains_key(VERSIONS_TABLE),
        foreign,
    })
}

/// The tables that `sql` creates. It has one column on each line.
pub(super) fn tables_in(sql: &str) -> Tables {
    let tables = sql
        .split("CREATE TABLE IF NOT EXISTS ")
        .skip(1)
        .filter_map(|table| {
            let (name, body) = table.split_once(" (\n")?;
            let words = body
                .lines()
                .take_while(|line| !line.starts_with(')'))
                .filter_map(|line| line.split_whitespace().next());
            let columns =
                words.filter(|word| word.starts_with(|letter: char| letter.is_ascii_lowercase()));
            Some((name.to_owned(), columns.map(str::to_owned).collect()))
        });
    tables.collect()
}

pub(super) fn describe_foreign(backend: DbBackend, tables: &[String]) -> String {
    let fix = match backend {
        DbBackend::Postgres => {
            "give Pointsman a database of its own, or a schema: run CREATE SCHEMA pointsman, and add \
             options=-csearch_path%3Dpointsman to the URL"
        }
        _ => "give Pointsman a database of its own",
    };
    format!(
        "another app has the table {}; {fix}",
        tables.join(" and the table ")
    )
}

/// What is wrong with the database's settings, each with its fix.
pub(super) async fn faults(session: &Session) -> Result<Vec<String>, Error> {
    let conditions = match session.backend() {
        DbBackend::Postgres => vec![
            ("current_setting('server_encoding') = 'UTF8'".into(), "its encoding is not UTF8; create it with ENCODING 'UTF8'"),
            ("current_schema() IS NOT NULL".into(), "no schema of the search_path exists and is open to the user; create one"),
            (
                "coalesce(has_schema_privilege(current_schema(), 'CREATE'), true)".into(),
                "the user may not create tables in the schema; GRANT CREATE on it, or make the user its owner",
            ),
        ],
        DbBackend::MySql => vec![
            ("DATABASE() IS NOT NULL".into(), "the URL names no database; add one, as in mysql://HOST/pointsman"),
            (
                "EXISTS (SELECT 1 FROM information_schema.collations WHERE collation_name IN ('utf8mb4_0900_bin', 'utf8mb4_nopad_bin'))".into(),
                "the server is too old to compare text by its bytes; upgrade it",
            ),
            (
                "EXISTS (SELECT 1 FROM information_schema.engines WHERE engine = 'InnoDB' AND support IN ('YES', 'DEFAULT'))".into(),
                "the server has no InnoDB; turn it on",
            ),
            ("@@character_set_connection = 'utf8mb4'".into(), "the URL's charset is not utf8mb4; remove it"),
            (format!("@@max_allowed_packet >= {LEAST_PACKET_BYTES}"), "max_allowed_packet is under 4 MiB; raise it"),
            ("@@foreign_key_checks = 1".into(), "foreign_key_checks is off; turn it on"),
            ("@@autocommit = 1".into(), "autocommit is off; turn it on"),
            ("(@@log_bin = 0 OR @@binlog_format <> 'STATEMENT')".into(), "binlog_format is STATEMENT; set it to ROW"),
        ],
        _ => Vec::new(),
    };
    let mut faults = Vec::new();
    for (condition, fault) in conditions {
        let condition: String = condition;
        if session
            .rows(&format!("SELECT 1 FROM (SELECT 1) one WHERE {condition}"))
            .await?
            .is_empty()
        {
            faults.push(fault.to_owned());
        }
    }
    Ok(faults)
}
