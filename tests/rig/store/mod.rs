//! One suite for every database. It feeds the recorder compiled views, so it needs no API server.

/// Makes a test for each database of each `async fn(Database)`.
macro_rules! on_every_database {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use crate::harness::{Database, MariaDb, MySql, PgBouncer, Postgres};

            #[tokio::test]
            async fn postgres() {
                super::$test(Postgres::database().await).await;
            }

            #[tokio::test]
            async fn pgbouncer() {
                super::$test(PgBouncer::database().await).await;
            }

            #[tokio::test]
            async fn sqlite() {
                super::$test(Database::sqlite()).await;
            }

            #[tokio::test]
            async fn mariadb() {
                super::$test(MariaDb::database().await).await;
            }

            #[tokio::test]
            #[ignore = "a long mode: scripts/test --mysql"]
            async fn mysql_with_tls() {
                super::$test(MySql::database(true).await).await;
            }

            #[tokio::test]
            #[ignore = "a long mode: scripts/test --mysql"]
            async fn mysql_without_tls() {
                super::$test(MySql::database(false).await).await;
            }
        }
    )+};
}

mod backup;
mod failover;
mod lookups;
mod opening;
mod preflight;
mod recorder;
mod revisions;
mod rows;
mod settings;
mod tasks;
mod urls;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use pointsman::internal::{
    Compiled, Detail, Kind, Object, ObjectKey, Observed, RowCache, Settings, Snapshot, Store,
    StoreOptions, View, compile,
};
use uuid::Uuid;

use crate::harness::{Database, Value, install_crypto, json};

/// Children first.
const TABLES: [&str; 23] = [
    "traffic_policy_plugins",
    "traffic_policy_targets",
    "traffic_policies",
    "oagw_route_plugin",
    "oagw_route_tag",
    "oagw_route_method",
    "oagw_route_http_match",
    "oagw_route_grpc_match",
    "oagw_route",
    "oagw_upstream_plugin",
    "oagw_upstream_tag",
    "oagw_upstream",
    "oagw_plugin",
    "environment_backends",
    "service_domain_mappings",
    "environments",
    "services",
    "project_domains",
    "organization_domains",
    "objects",
    "organization_settings",
    "organizations",
    "projects",
];
const SCRIPT: &str = "fn on_request(request, config) {}";

fn options(url: &str) -> StoreOptions {
    install_crypto();
    StoreOptions {
        url: url.into(),
        url_file: None,
        max_connections: 4,
        connect_timeout: Duration::from_secs(30),
    }
}

async fn open(database: &Database) -> Store {
    Store::open(&options(&database.url)).await.unwrap()
}

/// Objects as a cluster would hold them. Each is named `Kind/namespace/name`.
#[derive(Default)]
struct World {
    observed: BTreeMap<ObjectKey, Arc<Observed>>,
    compiled: Arc<Compiled>,
    clock: i64,
}

fn key(name: &str) -> ObjectKey {
    name.to_owned().try_into().unwrap()
}

impl World {
    fn put(&mut self, name: &str, spec: Value) -> Uuid {
        self.clock += 1;
        let (uid, generation, created) =
            match self.observed.get(&key(name)).map(|known| &known.object) {
                Some(known) => (
                    known.uid.parse().unwrap(),
                    known.generation + 1,
                    known.created,
                ),
                None => (Uuid::new_v4(), 1, 1_700_000_000 + self.clock),
            };
        let object = Arc::new(Object::new(
            key(name),
            &uid.to_string(),
            generation,
            created,
            &spec,
        ));
        self.observe(object, None);
        uid
    }

    fn set_status(&mut self, name: &str, status: Value) {
        let detail = Detail {
            metadata: Default::default(),
            status: serde_json::from_value(status).unwrap(),
        };
        self.observe(
            self.observed[&key(name)].object.clone(),
            Some(Box::new(detail)),
        );
    }

    fn observe(&mut self, object: Arc<Object>, detail: Option<Box<Detail>>) {
        let observed = Observed {
            foreign_status: None,
            object,
            resource_version: "1".into(),
            status: Arc::default(),
            hand_over_to: None,
            edit: Default::default(),
            detail,
        };
        self.observed
            .insert(observed.object.key.clone(), Arc::new(observed));
    }

    fn delete(&mut self, name: &str) {
        self.observed.remove(&key(name)).unwrap();
    }

    fn upstream(&mut self, name: &str, mut spec: Value) -> Uuid {
        spec["endpoints"] = json!([{"url": "https://vendor.example"}]);
        self.put(&format!("Upstream/{name}"), spec)
    }

    fn route(&mut self, name: &str, upstream: &str, prefix: &str) -> Uuid {
        self.put(
            &format!("Route/{name}"),
            json!({"upstream": upstream, "match": {"http": {"pathPrefix": prefix}}}),
        )
    }

    fn view(&mut self) -> View {
        let objects = self
            .observed
            .iter()
            .map(|(key, observed)| (key.clone(), observed.object.clone()))
            .collect();
        let snapshot = Snapshot {
            objects,
            offline: true,
            ..Snapshot::default()
        };
        let settings = Settings::default();
        self.compiled = Arc::new(compile(&snapshot, &self.compiled.memory, &settings));
        View {
            without_verdict: Default::default(),
            rollbacks: Arc::default(),
            leading: true,
            is_locked_out: false,
            observed: self.observed.clone(),
            snapshot: snapshot.into(),
            settings: settings.into(),
            compiled: self.compiled.clone(),
            published: None,
            in_step: true,
            held: false,
            agents: Vec::new(),
            agentless: false,
            unready: Arc::default(),
            knows_pods: true,
            publish_error: None,
            blocked: Arc::default(),
        }
    }

    /// One object of each kind, with rows in every table.
    fn with_everything() -> Self {
        let mut world = Self::default();
        world.put(
            "Tenant/shop/shop",
            json!({"parent": "acme", "limits": {"maxDomains": 7}}),
        );
        world.put(
            "Domain/acme/main",
            json!({"domain": "MyApp.com.", "projects": ["*"]}),
        );
        world.put(
            "Plugin/acme/plans",
            json!({"type": "guard", "source": SCRIPT}),
        );
        let plugins = json!({"items": [{"ref": "request-id"}, {"ref": "plans", "config": {"plans": ["gold"]}}]});
        world.upstream(
            "acme/billing",
            json!({"tags": ["pay"], "plugins": plugins, "auth": {"ref": "noop", "sharing": "inherit"}}),
        );
        let http = json!({"http": {"pathPrefix": "/v1/", "methods": ["POST", "GET"]}});
        world.put(
            "Route/shop/charge",
            json!({"upstream": "billing", "match": http, "tags": ["a"], "plugins": plugins}),
        );
        world.put(
            "Route/shop/rpc",
            json!({"upstream": "billing", "match": {"grpc": {"service": "pkg.Billing"}}}),
        );
        let targets = json!([{"kind": "Route", "name": "rpc"}]);
        world.put(
            "TrafficPolicy/shop/staff",
            json!({"targetRefs": targets, "plugins": {"items": [{"ref": "request-id"}]}}),
        );
        let mapping = json!({"domain": "myapp.com", "subdomain": "api", "basePath": "/v1", "service": "api", "internalPort": 3000, "internalPath": "/api"});
        world.put("ServiceDomainMapping/shop/api", mapping);
        world.put(
            "EnvironmentBackend/shop/auth",
            json!({"pathPrefix": " /auth/* ", "upstream": "https://auth.example/"}),
        );
        assert_eq!(
            world
                .observed
                .keys()
                .map(|key| key.kind)
                .collect::<std::collections::BTreeSet<_>>(),
            Kind::OWN.into()
        );
        world
    }
}

/// A world and the store that follows it.
struct Bench {
    world: World,
    database: Database,
    store: Store,
    row_cache: RowCache,
}

impl Bench {
    async fn new(database: Database, world: World) -> Self {
        let store = open(&database).await;
        let mut bench = Self {
            row_cache: RowCache::read(&store).await.unwrap(),
            world,
            database,
            store,
        };
        bench.record().await;
        bench
    }

    /// The number of objects that had to be written.
    async fn record(&mut self) -> usize {
        let written = self
            .row_cache
            .catch_up(&self.store, &self.world.view(), || true)
            .await
            .unwrap();
        assert_eq!(
            self.row_cache.tally(),
            self.store.tally().await.unwrap(),
            "the cache knows what is stored"
        );
        written
    }

    /// The first column's values, sorted.
    async fn values(&self, sql: &str) -> Vec<String> {
        let text = |row: &Value| match row.as_object().unwrap().values().next().unwrap() {
            Value::String(text) => text.clone(),
            other => other.to_string(),
        };
        let mut values: Vec<_> = self.database.query(sql).await.iter().map(text).collect();
        values.sort();
        values
    }

    async fn count(&self, rows: &str) -> usize {
        self.database
            .query(&format!("SELECT * FROM {rows}"))
            .await
            .len()
    }

    async fn one(&self, rows: &str) -> Value {
        let mut found = self.database.query(&format!("SELECT * FROM {rows}")).await;
        assert_eq!(found.len(), 1, "{rows}: {found:?}");
        found.remove(0)
    }

    /// Every row, with its table.
    async fn dump(&self) -> std::collections::BTreeSet<(&'static str, String)> {
        let mut rows = std::collections::BTreeSet::new();
        for table in TABLES {
            let found = self.database.query(&format!("SELECT * FROM {table}")).await;
            rows.extend(found.iter().map(|row| (table, row.to_string())));
        }
        rows
    }
}
