//! Reads that span every tenant, for the operator's own start and upkeep. No request is answered from them unscoped.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use chrono::{DateTime, Utc};
use sea_orm::DbBackend;
use sea_orm::sea_query::{Asterisk, Expr, ExprTrait, Order, Query};
use uuid::Uuid;

use super::session::Row;
use super::{Error, Store};
use crate::compiler::{Accepted, Memory, Object};
use crate::model::{Cost, Kind, Name, ObjectKey};

const PAGE: u64 = 500;

/// What the store holds of one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recorded {
    pub id: Uuid,
    /// The checksum of the whole record.
    pub checksum: i64,
    /// The checksum of what the normalised rows are made from.
    pub rows_checksum: i64,
    pub has_rows: bool,
}

#[derive(Debug, Default)]
pub struct Inventory {
    pub objects: Vec<(ObjectKey, Recorded)>,
    /// The checksum of each namespace.
    pub tenants: BTreeMap<Name, i64>,
}

/// A few sums that change when anyone adds, removes or rewrites a record.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally {
    checksums: i64,
    with_rows: i64,
}

impl Tally {
    pub fn of<'a>(
        objects: impl Iterator<Item = &'a Recorded>,
        tenants: &BTreeMap<Name, i64>,
    ) -> Self {
        objects.fold(
            Self {
                checksums: tenants.values().sum(),
                with_rows: 0,
            },
            |tally, object| Self {
                checksums: tally.checksums.wrapping_add(object.checksum),
                with_rows: tally.with_rows + i64::from(object.has_rows),
            },
        )
    }
}

/// The table that has one row for each object of a kind, and its columns for the object and the tenant.
#[derive(Clone, Copy)]
pub(super) struct KindTable {
    pub name: &'static str,
    pub id: &'static str,
    pub tenant: &'static str,
}

pub(super) fn own_table(kind: Kind) -> Option<KindTable> {
    let (name, id, tenant) = match kind {
        Kind::Domain => ("organization_domains", "id", "organization_id"),
        Kind::Plugin => ("oagw_plugin", "id", "tenant_id"),
        Kind::Upstream => ("oagw_upstream", "id", "tenant_id"),
        Kind::TrafficPolicy => ("traffic_policies", "id", "tenant_id"),
        Kind::Route => ("oagw_route", "id", "tenant_id"),
        Kind::ServiceDomainMapping => ("service_domain_mappings", "id", "project_id"),
        Kind::EnvironmentBackend => ("environment_backends", "object_id", "project_id"),
        _ => return None,
    };
    Some(KindTable { name, id, tenant })
}

impl Store {
    /// Each object's last accepted spec.
    pub async fn load_memory(&self) -> Result<Memory, Error> {
        let mut memory = Memory::default();
        let columns = [&ACCEPTED[..], &["status"]].concat();
        self.scan("objects", "id", &columns, |row| {
            let with_cost = |accepted| Accepted {
                cost: cost(row),
                ..accepted
            };
            match accepted(row).map(|found| found.map(with_cost)) {
                Ok(found) => {
                    memory.extend(found.map(|accepted| (accepted.object.key.clone(), accepted)))
                }
                Err(error) => tracing::warn!(%error, id = %row.id("id")?, "skipping a stored spec"),
            }
            Ok(())
        })
        .await?;
        Ok(memory)
    }

    /// The objects that are served by an earlier spec than their newest.
    pub async fn refused_edits(&self) -> Result<HashSet<ObjectKey>, Error> {
        let is_refused = Expr::col("generation").ne(Expr::col("accepted_generation"));
        let rows = self
            .session()
            .all(
                Query::select()
                    .columns(KEY)
                    .from("objects")
                    .and_where(is_refused),
            )
            .await?;
        Ok(rows.iter().filter_map(|row| key(row).ok()).collect())
    }

    pub async fn inventory(&self) -> Result<Inventory, Error> {
        let mut with_rows = HashSet::new();
        for table in Kind::OWN.into_iter().filter_map(own_table) {
            self.scan(table.name, table.id, &[], |row| {
                row.id(table.id).map(|id| with_rows.extend([id]))
            })
            .await?;
        }
        let mut inventory = Inventory::default();
        self.scan(
            "objects",
            "id",
            &[&KEY[..], &["checksum", "rows_checksum"]].concat(),
            |row| {
                let id = row.id("id")?;
                let checksum = row.get("checksum")?;
                let rows_checksum = row.get("rows_checksum")?;
                // No object has such a key, so a row of an unknown kind is removed as any other stray is.
                let stray = |_| {
                    row.get::<String>("namespace")
                        .map(|at| ObjectKey::new(Kind::Route, &at, &format!("/{id}")))
                };
                let recorded = Recorded {
                    id,
                    checksum,
                    rows_checksum,
                    has_rows: with_rows.contains(&id),
                };
                inventory.objects.push((key(row).or_else(stray)?, recorded));
                Ok(())
            },
        )
        .await?;
        self.scan("organizations", "id", &["name", "checksum"], |row| {
            inventory
                .tenants
                .insert(row.get::<String>("name")?.into(), row.get("checksum")?);
            Ok(())
        })
        .await?;
        Ok(inventory)
    }

    pub async fn tally(&self) -> Result<Tally, Error> {
        let session = self.session();
        let mut tally = Tally::default();
        let whole = if session.backend() == DbBackend::MySql {
            "SIGNED"
        } else {
            "BIGINT"
        };
        for table in ["objects", "organizations"] {
            let sum = Query::select()
                .expr(Expr::col("checksum").sum().cast_as(whole))
                .from(table)
                .to_owned();
            tally.checksums = tally.checksums.wrapping_add(session.number(&sum).await?);
        }
        for table in Kind::OWN.into_iter().filter_map(own_table) {
            let count = Query::select()
                .expr(Expr::col(Asterisk).count())
                .from(table.name)
                .to_owned();
            tally.with_rows += session.number(&count).await?;
        }
        Ok(tally)
    }

    /// Visits a whole table a page at a time, in the order of its UUID column `id`.
    pub(super) async fn scan(
        &self,
        table: &'static str,
        id: &'static str,
        columns: &[&'static str],
        mut each: impl FnMut(&Row) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut after: Option<Uuid> = None;
        loop {
            let page = (Query::select()
                .column(id)
                .columns(columns.iter().copied())
                .from(table))
            .and_where_option(after.map(|after| Expr::col(id).gt(after)))
            .order_by(id, Order::Asc)
            .limit(PAGE)
            .to_owned();
            let rows = self.session().all(&page).await?;
            rows.iter().try_for_each(&mut each)?;
            match rows.last() {
                Some(last) if rows.len() as u64 == PAGE => after = Some(last.id(id)?),
                _ => return Ok(()),
            }
        }
    }
}

const KEY: [&str; 3] = ["kind", "namespace", "name"];
/// What [`accepted`] reads.
pub(super) const ACCEPTED: [&str; 8] = [
    "kind",
    "namespace",
    "name",
    "uid",
    "accepted_generation",
    "accepted_spec",
    "hosts",
    "created_at",
];

fn key(row: &Row) -> Result<ObjectKey, Error> {
    let kind = row.get::<String>("kind")?.parse().map_err(Error::Corrupt)?;
    Ok(ObjectKey::new(
        kind,
        &row.get::<String>("namespace")?,
        &row.get::<String>("name")?,
    ))
}

pub(super) fn accepted(row: &Row) -> Result<Option<Accepted>, Error> {
    let Some(spec) = row.get::<Option<String>>("accepted_spec")? else {
        return Ok(None);
    };
    let spec = serde_json::from_str(&spec).map_err(Error::corrupt)?;
    let created = row.get::<DateTime<Utc>>("created_at")?.timestamp();
    let object = Object::new(
        key(row)?,
        &row.get::<String>("uid")?,
        row.get("accepted_generation")?,
        created,
        &spec,
    );
    let hosts = serde_json::from_str(&row.get::<String>("hosts")?).map_err(Error::corrupt)?;
    Ok(Some(Accepted {
        object: Arc::new(object),
        hosts,
        cost: None,
    }))
}

/// An older operator has stored none.
fn cost(row: &Row) -> Option<Cost> {
    #[derive(serde::Deserialize)]
    struct StoredStatus {
        #[serde(rename = "costMillionths")]
        cost: Option<Cost>,
    }
    let status = row.get::<String>("status").ok()?;
    serde_json::from_str::<StoredStatus>(&status).ok()?.cost
}
