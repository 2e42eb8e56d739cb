//! The questions that the schema is built to answer. Each is limited to the tenants that it is given.

use std::cmp::Reverse;

use sea_orm::sea_query::{Asterisk, CaseStatement, Expr, ExprTrait, Order, Query, SelectStatement};
use uuid::Uuid;

use super::ids::environment_id;
use super::rows::{ANY_METHOD, integer};
use super::session::Row;
use super::{Error, Store, tenant_id};

impl Store {
    /// The nearest Upstream with this alias. `lineage` is a namespace and its ancestors, nearest first.
    pub async fn resolve_upstream(
        &self,
        lineage: &[&str],
        alias: &str,
    ) -> Result<Option<Uuid>, Error> {
        let nearest = (Query::select().column("id").from("oagw_upstream"))
            .and_where(
                Expr::col("alias")
                    .eq(alias)
                    .and(among("oagw_upstream", lineage)),
            )
            .order_by_expr(distance("oagw_upstream", lineage), Order::Asc)
            .limit(1)
            .to_owned();
        self.session()
            .first(&nearest)
            .await?
            .map(|row| row.id("id"))
            .transpose()
    }

    /// The egress Route that takes a call to `alias`. `path` is decoded, and is what follows the alias.
    pub async fn match_route(
        &self,
        lineage: &[&str],
        alias: &str,
        method: &str,
        path: &str,
    ) -> Result<Option<Uuid>, Error> {
        let prefixes = path
            .match_indices('/')
            .map(|(at, _)| path.get(..at.max(1)).unwrap_or("/"))
            .chain([path]);
        let prefix = || Expr::col(("oagw_route_http_match", "path_prefix"));
        let below = Expr::col("exact").eq(false).and(prefix().is_in(prefixes));
        let http = (egress_routes(lineage, alias, "oagw_route_http_match").column("path_prefix"))
            .inner_join("oagw_route_method", of_route("oagw_route_method"))
            .and_where(Expr::col("method").is_in([method, ANY_METHOD]))
            .and_where(below.or(prefix().eq(path)))
            .to_owned();
        let mut candidates = Vec::new();
        for row in self.session().all(&http).await? {
            candidates.push(rank(
                &row,
                row.get::<String>("path_prefix")?.len(),
                lineage,
            )?);
        }

        let (service, call) = path
            .get(1..)
            .map_or(("", ""), |rest| rest.split_once('/').unwrap_or((rest, "")));
        let grpc = (egress_routes(lineage, alias, "oagw_route_grpc_match").column("method"))
            .and_where(
                Expr::col("service")
                    .eq(service)
                    .and(Expr::col("method").is_in([call, ANY_METHOD])),
            )
            .to_owned();
        for row in if method == "POST" {
            self.session().all(&grpc).await?
        } else {
            Vec::new()
        } {
            let length = if row.get::<String>("method")? == ANY_METHOD {
                1 + service.len()
            } else {
                path.len()
            };
            candidates.push(rank(&row, length, lineage)?);
        }
        Ok(candidates.into_iter().min().map(|(.., id)| id))
    }

    /// How many bindings of these namespaces name a custom Plugin.
    pub async fn plugin_bindings(&self, namespaces: &[&str], plugin: Uuid) -> Result<i64, Error> {
        let count = |table: &'static str| {
            Query::select()
                .expr(Expr::col(Asterisk).count())
                .from(table)
                .and_where(among(table, namespaces))
                .to_owned()
        };
        let listed = |table: &'static str, bindings: &'static str, owner: &'static str| {
            (count(table).inner_join(bindings, Expr::col(owner).equals((table, "id"))))
                .and_where(Expr::col("plugin_uuid").eq(plugin))
                .to_owned()
        };
        let mut total = 0;
        for query in [
            count("oagw_upstream")
                .and_where(Expr::col("auth_plugin_uuid").eq(plugin))
                .to_owned(),
            listed("oagw_upstream", "oagw_upstream_plugin", "upstream_id"),
            listed("oagw_route", "oagw_route_plugin", "route_id"),
            listed("traffic_policies", "traffic_policy_plugins", "policy_id"),
        ] {
            total += self.session().number(&query).await?;
        }
        Ok(total)
    }

    /// Each backend's prefix and URL, in the order of the prefixes.
    pub async fn backends(
        &self,
        namespace: &str,
        environment: &str,
    ) -> Result<Vec<(String, String)>, Error> {
        let listed = (Query::select()
            .columns(["path_prefix", "upstream"])
            .from("environment_backends"))
        .and_where(Expr::col("project_id").eq(tenant_id(namespace)))
        .and_where(Expr::col("environment_id").eq(environment_id(namespace, environment)))
        .order_by("path_prefix", Order::Asc)
        .to_owned();
        let rows = self.session().all(&listed).await?;
        rows.iter()
            .map(|row| Ok((row.get("path_prefix")?, row.get("upstream")?)))
            .collect()
    }
}

fn among(table: &'static str, namespaces: &[&str]) -> Expr {
    Expr::col((table, "tenant_id")).is_in(namespaces.iter().map(|namespace| tenant_id(namespace)))
}

fn distance(table: &'static str, lineage: &[&str]) -> Expr {
    let start = CaseStatement::new().case(Expr::col((table, "tenant_id")).is_null(), -1);
    let steps = lineage
        .iter()
        .enumerate()
        .fold(start, |cases, (steps, namespace)| {
            cases.case(
                Expr::col((table, "tenant_id")).eq(tenant_id(namespace)),
                integer(steps),
            )
        });
    steps.into()
}

fn of_route(table: &'static str) -> Expr {
    Expr::col((table, "route_id")).equals(("oagw_route", "id"))
}

/// An ancestor's routes apply to an Upstream that shadows its own, so this goes by alias and not by one Upstream.
fn egress_routes(lineage: &[&str], alias: &str, match_table: &'static str) -> SelectStatement {
    (Query::select()
        .columns(["id", "tenant_id", "priority"].map(|column| ("oagw_route", column)))
        .from("oagw_route"))
    .inner_join(
        "oagw_upstream",
        Expr::col("upstream_id").equals(("oagw_upstream", "id")),
    )
    .inner_join(match_table, of_route(match_table))
    .and_where(
        Expr::col("alias")
            .eq(alias)
            .and(among("oagw_route", lineage)),
    )
    .and_where(
        Expr::col(("oagw_route", "enabled"))
            .eq(true)
            .and(Expr::col("egress").eq(true)),
    )
    .to_owned()
}

/// The lowest wins: the longest prefix, then the nearest namespace, then the highest priority.
type Rank = (Reverse<usize>, Option<usize>, Reverse<i32>, Uuid);

fn rank(row: &Row, length: usize, lineage: &[&str]) -> Result<Rank, Error> {
    let tenant = row.id("tenant_id")?;
    let distance = lineage
        .iter()
        .position(|namespace| tenant_id(namespace) == tenant);
    Ok((
        Reverse(length),
        distance,
        Reverse(row.get("priority")?),
        row.id("id")?,
    ))
}
