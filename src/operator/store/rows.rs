//! Turns a record into the rows of the normalised tables.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use uuid::Uuid;

use super::ids::{derived, environment_id, grant_id};
use super::record::SCHEMA_VERSION;
use super::session::{Cells, cells};
use super::{Error, Record, Recorded, object_id, tenant_id};
use crate::api::{
    EnvironmentBackendSpec, PluginSpec, Plugins, Port, RouteSpec, ServiceDomainMappingSpec,
    TrafficPolicySpec, UpstreamSpec, Verification,
};
use crate::compiler::validate::{Checked, CheckedDomain};
use crate::model::{Kind, Route};

/// In the method columns, for a route that takes every method.
pub(super) const ANY_METHOD: &str = "*";

/// The fields of a spec that go in `object_settings`.
const SETTINGS: [&str; 20] = [
    "affinity",
    "auth.use",
    "bufferRequest",
    "circuitBreaker",
    "compress",
    "concurrency",
    "errorPages",
    "gateway",
    "host",
    "loadBalancer",
    "maxRequestBody",
    "mirror",
    "redirect",
    "redirectFrom",
    "replacePath",
    "respond",
    "retry",
    "rewriteResponses",
    "split",
    "tls",
];

/// These too, of every kind but an Upstream, which has them in `server`.
const SERVER_SETTINGS: [&str; 4] = ["balance", "healthCheck", "idleTimeout", "timeout"];

/// Rows by their table.
#[derive(Default)]
pub(super) struct Rows(BTreeMap<&'static str, Vec<Cells>>);

impl Rows {
    pub fn of(&self, table: &str) -> &[Cells] {
        self.0.get(table).map_or(&[], Vec::as_slice)
    }

    pub fn take(&mut self, table: &str) -> Vec<Cells> {
        self.0.remove(table).unwrap_or_default()
    }

    fn add(&mut self, table: &'static str, row: Cells) {
        self.0.entry(table).or_default().push(row);
    }

    pub fn add_object(&mut self, record: &Record<'_>, summary: &Recorded, now: DateTime<Utc>) {
        let object = record.object;
        let accepted = record.accepted;
        let row = cells! {
            id: summary.id, tenant_id: tenant_id(&object.key.namespace), kind: object.key.kind.as_str(),
            namespace: &*object.key.namespace, name: &*object.key.name, uid: &*object.uid,
            generation: object.generation, status: in_ascii(&text(&record.whole_status())),
            accepted_generation: accepted.map(|accepted| accepted.object.generation),
            accepted_spec: accepted.map(|accepted| in_ascii(&accepted.object.spec)),
            hosts: text(&accepted.map_or(&[][..], |accepted| &accepted.hosts)),
            checksum: summary.checksum, rows_checksum: summary.rows_checksum,
            created_at: created(record), updated_at: now,
        };
        self.add("objects", row);
    }

    fn add_settings(&mut self, record: &Record<'_>) -> Result<(), Error> {
        let Some(in_force) = record
            .accepted
            .map(|accepted| &accepted.object)
            .filter(|it| it.key.kind.is_own())
        else {
            return Ok(());
        };
        let spec: Value = typed(&in_force.spec)?;
        let mut names = SETTINGS.to_vec();
        if in_force.key.kind != Kind::Upstream {
            names.extend(SERVER_SETTINGS);
        }
        for name in names {
            let Some(setting) = name
                .split('.')
                .try_fold(&spec, |value, field| value.get(field))
            else {
                continue;
            };
            let row = cells! { object_id: object_id(in_force), name: name, setting: in_ascii(&text(setting)) };
            self.add("object_settings", row);
        }
        Ok(())
    }

    pub fn add_normalised(&mut self, record: &Record<'_>, now: DateTime<Utc>) -> Result<(), Error> {
        self.add_settings(record)?;
        let in_force = match record.accepted {
            Some(accepted) if record.has_rows() => &accepted.object,
            _ => return Ok(()),
        };
        let key = &in_force.key;
        let id = object_id(in_force);
        let tenant = tenant_id(&key.namespace);
        let mut writer = Writer {
            rows: self,
            record,
            id,
            tenant,
            now,
        };
        match (&in_force.checked, key.kind) {
            (Ok(Checked::Domain(domain)), _) => writer.domain(domain),
            (Ok(Checked::Plugin(_)), _) => writer.plugin(typed(&in_force.spec)?),
            (Ok(Checked::Upstream(checked)), _) => {
                writer.upstream(typed(&in_force.spec)?, &checked.upstream.alias)
            }
            (Ok(Checked::Policy(_)), _) => writer.traffic_policy(typed(&in_force.spec)?),
            (Ok(Checked::Route(checked)), Kind::Route) => {
                writer.route(typed(&in_force.spec)?, &checked.route)
            }
            (Ok(Checked::Route(checked)), Kind::ServiceDomainMapping) => {
                writer.mapping(typed(&in_force.spec)?, &checked.route);
            }
            (Ok(Checked::Route(checked)), _) => {
                writer.backend(typed(&in_force.spec)?, &checked.route)
            }
            _ => {}
        }
        Ok(())
    }
}

struct Writer<'w> {
    rows: &'w mut Rows,
    record: &'w Record<'w>,
    id: Uuid,
    tenant: Uuid,
    now: DateTime<Utc>,
}

impl Writer<'_> {
    fn add_dated(&mut self, table: &'static str, mut row: Cells) {
        row.extend(cells! { created_at: created(self.record), updated_at: self.now });
        self.rows.add(table, row);
    }

    fn domain(&mut self, domain: &CheckedDomain) {
        let state = self
            .record
            .detail
            .and_then(|detail| Verification::deserialize(detail).ok())
            .unwrap_or_default();
        // A TXT value ends in the token, and a CNAME's target starts with it.
        let token = state
            .record
            .as_ref()
            .and_then(|record| record.value.rsplit('=').next()?.split('.').next());
        let row = cells! {
            id: self.id, organization_id: self.tenant, domain: domain.domain.as_str(),
            verification_method: word(&domain.method), verification_token: token.map(str::to_owned),
            verification_status: word(&state.verification_status.unwrap_or_default()),
            verified_at: state.verified_at, retry_attempts: state.retry_attempts.unwrap_or_default(),
            last_verification_attempt: state.last_verification_attempt, next_retry_at: state.next_retry_at,
        };
        self.add_dated("organization_domains", row);
        for project in &self.record.links.projects {
            let row = cells! {
                id: grant_id(self.id, project), project_id: tenant_id(project), organization_domain_id: self.id,
                created_at: self.now, updated_at: self.now,
            };
            self.rows.add("project_domains", row);
        }
    }

    fn plugin(&mut self, spec: PluginSpec) {
        let eligible = self
            .record
            .detail
            .and_then(|detail| detail.get("gcEligibleAt")?.as_str()?.parse().ok());
        let row = cells! {
            id: self.id, tenant_id: self.tenant, plugin_type: word(&spec.type_), name: &*self.record.object.key.name,
            description: spec.description, schema_version: SCHEMA_VERSION,
            config_schema: text(&spec.config_schema.unwrap_or_default()), source_code: spec.source,
            used_by: integer(self.record.links.used_by), gc_eligible_at: eligible.map(|time: DateTime<Utc>| time),
        };
        self.add_dated("oagw_plugin", row);
    }

    fn upstream(&mut self, spec: UpstreamSpec, alias: &str) {
        let auth = spec.auth.as_ref();
        let auth_plugin = auth.and_then(|_| *self.record.links.plugins.last()?);
        let server = json!({
            "endpoints": spec.endpoints, "healthCheck": spec.filters.health_check, "timeout": spec.timeout,
            "idleTimeout": spec.idle_timeout, "balance": spec.balance,
        });
        let mut row = cells! {
            id: self.id, tenant_id: self.tenant, alias: alias, protocol: word(&spec.protocol), enabled: spec.enabled,
            auth_sharing: word(&auth.map(|auth| auth.sharing).unwrap_or_default()), server: text(&server),
            auth_plugin_ref: auth.map(|auth| plugin_ref(&auth.reference, auth_plugin)), auth_plugin_uuid: auth_plugin,
            auth_config: auth.and_then(|auth| auth.config.as_ref()).map(text), headers: spec.headers.as_ref().map(text),
        };
        row.extend(policy(&spec.cors, &spec.rate_limit, &spec.plugins));
        self.add_dated("oagw_upstream", row);
        self.tags_and_plugins(
            ["upstream_id", "oagw_upstream_tag", "oagw_upstream_plugin"],
            spec.tags,
            spec.plugins,
        );
    }

    fn route(&mut self, spec: RouteSpec, route: &Route) {
        let http = spec.match_.http.as_ref();
        let match_config = json!({
            "hosts": route.hosts,
            "conditions": route.matcher.conditions,
            "queryAllowlist": route.filters.query_allowlist(),
            "pathSuffixMode": http.map(|http| http.path_suffix_mode),
            "replacePrefix": spec.replace_prefix,
        });
        let mut row = cells! {
            id: self.id, tenant_id: self.tenant, upstream_id: self.record.links.upstream, enabled: spec.enabled,
            egress: route.hosts.is_empty(), priority: route.matcher.priority,
            match_type: if route.grpc { "grpc" } else { "http" }, match_config: text(&match_config),
        };
        row.extend(policy(&spec.cors, &spec.rate_limit, &spec.plugins));
        self.add_dated("oagw_route", row);

        let path = &route.matcher.path;
        if route.grpc {
            let mut segments = path.prefix.segments();
            let service = segments.next().unwrap_or_default();
            let method = segments.next().unwrap_or(ANY_METHOD);
            self.rows.add(
                "oagw_route_grpc_match",
                cells! { route_id: self.id, service: service, method: method },
            );
        } else {
            let row =
                cells! { route_id: self.id, path_prefix: path.to_string(), exact: path.exact };
            self.rows.add("oagw_route_http_match", row);
            let methods = &route.matcher.methods;
            for method in methods
                .iter()
                .map(String::as_str)
                .chain(methods.is_empty().then_some(ANY_METHOD))
            {
                self.rows.add(
                    "oagw_route_method",
                    cells! { route_id: self.id, method: method },
                );
            }
        }
        self.tags_and_plugins(
            ["route_id", "oagw_route_tag", "oagw_route_plugin"],
            spec.tags,
            spec.plugins,
        );
    }

    fn traffic_policy(&mut self, spec: TrafficPolicySpec) {
        let mut row = cells! { id: self.id, tenant_id: self.tenant, enforced: spec.enforce, sharing: word(&spec.sharing), headers: spec.headers.as_ref().map(text), };
        row.extend(policy(&spec.cors, &spec.rate_limit, &spec.plugins));
        self.add_dated("traffic_policies", row);
        for (position, target) in spec.target_refs.into_iter().enumerate() {
            let row = cells! { policy_id: self.id, position: integer(position), kind: word(&target.kind), name: target.name, section_name: target.section_name };
            self.rows.add("traffic_policy_targets", row);
        }
        self.plugins("policy_id", "traffic_policy_plugins", spec.plugins);
    }

    fn tags_and_plugins(
        &mut self,
        names: [&'static str; 3],
        tags: Vec<String>,
        plugins: Option<Plugins>,
    ) {
        let [owner, tag_table, plugin_table] = names;
        for tag in BTreeSet::from_iter(tags) {
            self.rows.add(
                tag_table,
                vec![(owner, self.id.into()), ("tag", tag.into())],
            );
        }
        self.plugins(owner, plugin_table, plugins);
    }

    fn plugins(
        &mut self,
        owner: &'static str,
        plugin_table: &'static str,
        plugins: Option<Plugins>,
    ) {
        for (position, binding) in plugins
            .into_iter()
            .flat_map(|plugins| plugins.items)
            .enumerate()
        {
            let plugin = self.record.links.plugins.get(position).copied().flatten();
            let mut row = cells! {
                position: integer(position), plugin_ref: plugin_ref(&binding.reference, plugin), plugin_uuid: plugin,
                schema_version: SCHEMA_VERSION, config: binding.config.as_ref().map(text),
            };
            row.push((owner, self.id.into()));
            self.rows.add(plugin_table, row);
        }
    }

    fn mapping(&mut self, spec: ServiceDomainMappingSpec, route: &Route) {
        let namespace = &self.record.object.key.namespace;
        let service = derived(&["service", namespace, spec.service.trim()]);
        self.rows.add(
            "services",
            cells! { id: service, project_id: self.tenant, name: spec.service.trim() },
        );
        let subdomain = spec
            .subdomain
            .map(|labels| labels.trim().to_lowercase())
            .filter(|labels| !labels.is_empty());
        let port = match spec.internal_port {
            Port::Number(number) => number,
            Port::Name(_) => self.record.links.port.unwrap_or_default().into(),
        };
        let internal_path = match spec.internal_path.trim() {
            "" => "/",
            path => path,
        };
        let row = cells! {
            id: self.id, project_id: self.tenant,
            project_domain_id: self.record.links.domain.map(|domain| grant_id(domain, namespace)),
            service_id: service, environment_id: self.environment(route),
            host: route.canonical_host.as_ref().or(route.hosts.first()).map_or("", |host| host.as_str()), subdomain: subdomain,
            base_path: route.matcher.path.to_string(),
            internal_path: internal_path,
            internal_port: integer(port), strip_path_enabled: spec.strip_path_enabled,
            protocol_config: json!(spec.protocol_config),
        };
        self.add_dated("service_domain_mappings", row);
    }

    fn backend(&mut self, spec: EnvironmentBackendSpec, route: &Route) {
        let row = cells! {
            object_id: self.id, project_id: self.tenant, environment_id: self.environment(route),
            path_prefix: spec.path_prefix.trim(), upstream: spec.upstream.trim(),
        };
        self.add_dated("environment_backends", row);
    }

    fn environment(&mut self, route: &Route) -> i64 {
        let name = route.environment.as_deref().unwrap_or_default();
        let id = environment_id(&self.record.object.key.namespace, name);
        self.rows.add(
            "environments",
            cells! { id: id, project_id: self.tenant, name: name },
        );
        id
    }
}

fn policy(
    cors: &Option<crate::api::Cors>,
    limit: &Option<crate::api::RateLimit>,
    plugins: &Option<Plugins>,
) -> Cells {
    cells! {
        schema_version: SCHEMA_VERSION, cors: cors.as_ref().map(text), rate_limit: limit.as_ref().map(text),
        rate_limit_sharing: word(&limit.as_ref().map(|limit| limit.sharing).unwrap_or_default()),
        plugins_sharing: word(&plugins.as_ref().map(|plugins| plugins.sharing).unwrap_or_default()),
    }
}

fn plugin_ref(written: &str, plugin: Option<Uuid>) -> String {
    plugin.map_or_else(|| written.trim().to_owned(), |id| id.to_string())
}

fn created(record: &Record<'_>) -> DateTime<Utc> {
    DateTime::from_timestamp(record.object.created, 0).unwrap_or_default()
}

fn typed<T: DeserializeOwned>(spec: &str) -> Result<T, Error> {
    serde_json::from_str(spec).map_err(|error| Error::Rejected(error.to_string()))
}

pub(super) fn text(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

/// The same JSON in a form that a database of any encoding takes.
pub(super) fn in_ascii(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte) if byte.is_ascii() => escaped.push(byte.into()),
            _ => escaped.push_str(&format!("\\u{unit:04x}")),
        }
    }
    escaped
}

/// An enum's variant as users write it.
pub(super) fn word(value: &impl Serialize) -> String {
    match serde_json::to_value(value) {
        Ok(Value::String(word)) => word,
        _ => String::new(),
    }
}

pub(super) fn integer(value: impl TryInto<i32>) -> i32 {
    value.try_into().unwrap_or(i32::MAX)
}
