//! Writes records. A batch is one transaction, so an object's rows change together or not at all.

use std::collections::BTreeSet;

use sea_orm::Value;
use sea_orm::sea_query::{Cond, Expr, ExprTrait, Query};
use uuid::Uuid;

use super::inventory::{KindTable, own_table};
use super::rows::{Rows, integer};
use super::session::{Cells, Existing, cells, now};
use super::{Error, Record, Recorded, Session, Store, TenantRecord, tenant_id};
use crate::model::{Kind, Name, ObjectKey};

const BY_ID: &[&str] = &["id"];

/// Parents first.
const ORDER: [(&str, Existing); 21] = [
    ("objects", Existing::Replace(BY_ID)),
    ("object_settings", Existing::Fail),
    ("organization_domains", Existing::Replace(BY_ID)),
    ("project_domains", Existing::Keep(BY_ID)),
    ("services", Existing::Keep(BY_ID)),
    ("environments", Existing::Keep(BY_ID)),
    ("service_domain_mappings", Existing::Fail),
    (
        "environment_backends",
        Existing::Replace(&["environment_id", "path_prefix"]),
    ),
    ("oagw_plugin", Existing::Replace(BY_ID)),
    ("oagw_upstream", Existing::Replace(BY_ID)),
    ("oagw_upstream_tag", Existing::Fail),
    ("oagw_upstream_plugin", Existing::Fail),
    ("oagw_route", Existing::Fail),
    ("oagw_route_http_match", Existing::Fail),
    ("oagw_route_grpc_match", Existing::Fail),
    ("oagw_route_method", Existing::Fail),
    ("oagw_route_tag", Existing::Fail),
    ("oagw_route_plugin", Existing::Fail),
    ("traffic_policies", Existing::Fail),
    ("traffic_policy_targets", Existing::Fail),
    ("traffic_policy_plugins", Existing::Fail),
];

#[derive(Default)]
pub struct Batch<'a> {
    /// Objects to forget, with their row ids.
    pub removed: Vec<(ObjectKey, Uuid)>,
    /// Records to write with their summaries, and whether their normalised rows change too. Parents come first.
    pub written: Vec<(Record<'a>, Recorded, bool)>,
}

/// Some objects of one kind. Every statement about them names their tenants too.
#[derive(Default)]
struct Owners {
    ids: Vec<Uuid>,
    tenants: BTreeSet<Uuid>,
}

impl Owners {
    fn of<'k>(objects: impl Iterator<Item = (&'k ObjectKey, Uuid)>) -> Self {
        let (ids, tenants) = objects
            .map(|(key, id)| (id, tenant_id(&key.namespace)))
            .unzip();
        Self { ids, tenants }
    }

    fn within(&self, table: KindTable) -> Expr {
        Expr::col(table.id)
            .is_in(self.ids.iter().copied())
            .and(self.own(table.tenant))
    }

    fn own(&self, tenant_column: &'static str) -> Expr {
        Expr::col(tenant_column).is_in(self.tenants.iter().copied())
    }
}

impl Store {
    pub async fn write(&self, batch: &Batch<'_>) -> Result<(), Error> {
        let mut rows = Rows::default();
        let now = now();
        for (record, summary, rows_change) in &batch.written {
            rows.add_object(record, summary, now);
            if *rows_change {
                rows.add_normalised(record, now)?;
            }
        }
        let changing = || {
            batch
                .written
                .iter()
                .filter(|(.., rows_change)| *rows_change)
        };
        let changed = |kind: Kind, only_rowless: bool| {
            let chosen = changing().filter(|(record, ..)| record.object.key.kind == kind);
            let chosen = chosen.filter(|(_, summary, _)| !(only_rowless && summary.has_rows));
            Owners::of(chosen.map(|(record, summary, _)| (&record.object.key, summary.id)))
        };

        let transaction = self.begin().await?;
        let removed = Owners::of(batch.removed.iter().map(|(key, id)| (key, *id)));
        if !removed.ids.is_empty() {
            let objects = KindTable {
                name: "objects",
                id: "id",
                tenant: "tenant_id",
            };
            transaction
                .delete(objects.name, removed.within(objects))
                .await?;
        }
        let renewed: Vec<_> = changing().map(|(_, summary, _)| summary.id).collect();
        if !renewed.is_empty() {
            transaction
                .delete("object_settings", Expr::col("object_id").is_in(renewed))
                .await?;
        }
        for (kind, table) in Kind::OWN
            .into_iter()
            .filter_map(|kind| Some((kind, own_table(kind)?)))
        {
            // Rows that others refer to, or that remember something, are updated in place.
            let in_place = !matches!(
                kind,
                Kind::Route | Kind::ServiceDomainMapping | Kind::TrafficPolicy
            );
            let all = changed(kind, false);
            let going = changed(kind, in_place);
            if !going.ids.is_empty() {
                transaction.delete(table.name, going.within(table)).await?;
            }
            if all.ids.len() > going.ids.len() {
                make_room(&transaction, kind, table, &all, &rows).await?;
            }
        }
        for (table, existing) in ORDER {
            transaction
                .insert(table, rows.take(table), existing)
                .await?;
        }
        note_use(&transaction, &changed(Kind::Plugin, false)).await?;

        let touched = changing().map(|(record, summary, _)| (&record.object.key, summary.id));
        let touched = touched.chain(batch.removed.iter().map(|(key, id)| (key, *id)));
        let in_environments = |key: &ObjectKey| {
            matches!(
                key.kind,
                Kind::ServiceDomainMapping | Kind::EnvironmentBackend
            )
        };
        sweep(
            &transaction,
            &Owners::of(touched.filter(|(key, _)| in_environments(key))),
        )
        .await?;
        transaction.commit().await
    }

    pub async fn write_tenants(&self, tenants: &[TenantRecord]) -> Result<(), Error> {
        let now = now();
        let rows = |columns: fn(&TenantRecord) -> Cells| {
            let shared = |tenant: &TenantRecord| cells! { id: tenant_id(&tenant.name), created_at: now, updated_at: now };
            tenants
                .iter()
                .map(|tenant| [shared(tenant), columns(tenant)].concat())
                .collect()
        };
        let organizations = rows(|tenant| {
            cells! { name: &*tenant.name, parent: tenant.parent.as_deref().map(str::to_owned), checksum: tenant.checksum() }
        });
        let settings = rows(|tenant| {
            let limits = tenant
                .settings()
                .map(|(column, limit)| (column, integer(limit).into()));
            [
                cells! { organization_id: tenant_id(&tenant.name) },
                limits.into(),
            ]
            .concat()
        });
        let projects = rows(|tenant| cells! { name: &*tenant.name });
        let transaction = self.begin().await?;
        transaction
            .insert("organizations", organizations, Existing::Replace(BY_ID))
            .await?;
        transaction
            .insert("organization_settings", settings, Existing::Replace(BY_ID))
            .await?;
        transaction
            .insert("projects", projects, Existing::Keep(BY_ID))
            .await?;
        transaction.commit().await
    }

    /// For namespaces that have no objects left. A project stays while it has tasks, labels or a description.
    pub async fn remove_tenants(&self, names: &[Name]) -> Result<(), Error> {
        let listed = || Expr::col("id").is_in(names.iter().map(|name| tenant_id(name)));
        let bare = (listed().and(Expr::col("description").eq("")))
            .and(unreferenced("projects", "tasks", "project_id"))
            .and(unreferenced("projects", "labels", "project_id"));
        let transaction = self.begin().await?;
        transaction.delete("organizations", listed()).await?;
        transaction.delete("projects", bare).await?;
        transaction.commit().await
    }
}

impl Session {
    pub(super) async fn delete(
        &self,
        table: &'static str,
        which: impl Into<Cond>,
    ) -> Result<u64, Error> {
        self.run(
            &Query::delete()
                .from_table(table)
                .cond_where(which.into())
                .to_owned(),
        )
        .await
    }
}

/// Clears what stands in the way of rows that are updated in place.
async fn make_room(
    session: &Session,
    kind: Kind,
    table: KindTable,
    owners: &Owners,
    rows: &Rows,
) -> Result<(), Error> {
    let scoped = || {
        Query::select()
            .column(table.id)
            .from(table.name)
            .and_where(owners.within(table))
            .to_owned()
    };
    let any_row = |condition: fn(&Cells) -> Expr| {
        rows.of(table.name)
            .iter()
            .map(condition)
            .fold(Cond::any(), Cond::add)
    };
    match kind {
        Kind::Domain => {
            for domain in rows.of(table.name).iter().map(|row| cell(row, "id")) {
                let grants = rows
                    .of("project_domains")
                    .iter()
                    .filter(|row| cell(row, "organization_domain_id") == domain);
                let withdrawn = (Expr::col("organization_domain_id").eq(domain.clone()))
                    .and(Expr::col("id").is_not_in(grants.map(|row| cell(row, "id"))));
                session.delete("project_domains", withdrawn).await?;
            }
        }
        Kind::Plugin => note_use(session, owners).await?,
        Kind::Upstream => {
            for dependent in ["oagw_upstream_tag", "oagw_upstream_plugin"] {
                session
                    .delete(dependent, Expr::col("upstream_id").in_subquery(scoped()))
                    .await?;
            }
            // An alias's earlier holder is written again, and so are its routes, whose Upstream has changed.
            let taken = any_row(|row| {
                same(row, "tenant_id")
                    .and(same(row, "alias"))
                    .and(same(row, "id").not())
            });
            session.delete(table.name, taken).await?;
        }
        _ => {
            let stays = |row: &Cells| same(row, "environment_id").and(same(row, "path_prefix"));
            let moved = rows
                .of(table.name)
                .iter()
                .map(|row| same(row, "object_id").and(stays(row).not()));
            let moved = moved.fold(Cond::any(), Cond::add);
            session
                .delete(
                    table.name,
                    Cond::all().add(owners.own(table.tenant)).add(moved),
                )
                .await?;
        }
    }
    Ok(())
}

/// Run before and after a Plugin's row changes, this dates the first use, the last, and each change between.
async fn note_use(session: &Session, plugins: &Owners) -> Result<(), Error> {
    if plugins.ids.is_empty() {
        return Ok(());
    }
    let Some(table) = own_table(Kind::Plugin) else {
        return Ok(());
    };
    let in_use = plugins.within(table).and(Expr::col("used_by").gt(0));
    let update = Query::update()
        .table(table.name)
        .value("last_used_at", now())
        .and_where(in_use)
        .to_owned();
    session.run(&update).await.map(drop)
}

/// Removes the Services and environments that nothing names any more.
async fn sweep(session: &Session, owners: &Owners) -> Result<(), Error> {
    if owners.ids.is_empty() {
        return Ok(());
    }
    let services = unreferenced("services", "service_domain_mappings", "service_id");
    session
        .delete("services", owners.own("project_id").and(services))
        .await?;
    let environments =
        unreferenced("environments", "service_domain_mappings", "environment_id").and(
            unreferenced("environments", "environment_backends", "environment_id"),
        );
    session
        .delete("environments", owners.own("project_id").and(environments))
        .await
        .map(drop)
}

pub(super) fn unreferenced(table: &'static str, by: &'static str, column: &'static str) -> Expr {
    let refers = Expr::col((by, column)).equals((table, "id"));
    Expr::exists(
        Query::select()
            .column(column)
            .from(by)
            .and_where(refers)
            .to_owned(),
    )
    .not()
}

fn cell(row: &Cells, column: &str) -> Value {
    row.iter()
        .find(|(name, _)| *name == column)
        .map_or(Value::Bool(None), |(_, value)| value.clone())
}

fn same(row: &Cells, column: &'static str) -> Expr {
    Expr::col(column).eq(cell(row, column))
}
