//! Calibrates `maxConfigCost`: fills a namespace to the same cost with each sort of object, and
//! compares what the operator, the agent and the proxy take with what plain routes take.

use std::time::Duration;

use clap::ValueEnum;
use pointsman::internal::{Settings, compile_yaml};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::api::{self, Api};
use crate::harness::{Backend, Gateway, Request};
use crate::installation::{Installation, PARTS};
use crate::measure::cpu_time;
use crate::tenant::{self, host, list, own, route, upstream};
use crate::{Options, progress};

/// Probes cost time only while they run.
const IDLE: Duration = Duration::from_secs(2);
const WARM_UP: &str = "warm";

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Filling {
    Plain,
    SmallPatterns,
    LargePatterns,
    UnicodePatterns,
    HeaderMatches,
    QueryMatches,
    LongPrefixes,
    LargeHeaders,
    CorsOrigins,
    Endpoints,
    Probes,
    Scripts,
    PluginConfigs,
}

impl Filling {
    /// A Route named `name`, after the objects that only it uses.
    fn unit(self, name: &str, port: u16) -> Vec<Value> {
        let matching = |http: Value| vec![route(name, json!({"match": {"http": http}}))];
        let pattern = |text: &str| {
            matching(json!({"pathPrefix": "/", "pathRegex": format!("/{text}{name}")}))
        };
        let with_upstream = |spec| {
            vec![
                own("Upstream", name, spec),
                route(name, json!({"upstream": name})),
            ]
        };
        let with_plugin = |binding| route(name, json!({"plugins": {"items": [binding]}}));
        let plugin = |body: String| {
            let source = format!("fn on_request(request, config) {{ let {name} = 0; {body} }}");
            own("Plugin", name, json!({"type": "guard", "source": source}))
        };
        match self {
            Self::Plain => vec![route(
                name,
                json!({"match": {"http": {"pathPrefix": format!("/{name}")}}, "replacePrefix": "/api"}),
            )],
            Self::SmallPatterns => pattern(r"(v1|v2)/[^/]+/\d+/"),
            Self::LargePatterns => pattern("[a-z]{900}"),
            Self::UnicodePatterns => pattern(r"(\pL\pL\pL\pL)"),
            Self::HeaderMatches => {
                let header = |n| json!({"name": format!("X-{n}"), "value": name.repeat(200)});
                matching(json!({"pathPrefix": "/", "headers": list(4, header)}))
            }
            Self::QueryMatches => {
                let parameter = |n| json!({"name": format!("q{n}"), "value": name.repeat(40)});
                matching(json!({"pathPrefix": "/", "query": list(4, parameter)}))
            }
            Self::LongPrefixes => {
                matching(json!({"pathPrefix": format!("/{name}{}", "/a!a!a!a!a!a!a!".repeat(15))}))
            }
            Self::LargeHeaders => {
                let set = (0..8).map(|n| (format!("X-{n}"), name.repeat(800)));
                vec![route(
                    name,
                    json!({"headers": {"response": {"set": Value::from_iter(set)}}}),
                )]
            }
            Self::CorsOrigins => {
                let origin =
                    |n| format!("https://*.{}.{name}-{n}.example.com", "a".repeat(40)).into();
                vec![route(
                    name,
                    json!({"cors": {"allowedOrigins": list(32, origin)}}),
                )]
            }
            Self::Endpoints => {
                let endpoint = |n| json!({"url": format!("http://127.0.1.{}:{port}", n + 1)});
                with_upstream(json!({"endpoints": list(64, endpoint), "host": host(name)}))
            }
            Self::Probes => {
                let check = json!({"path": format!("/{name}/healthz"), "interval": "100ms"});
                with_upstream(
                    json!({"endpoints": [{"url": format!("http://127.0.0.1:{port}")}], "healthCheck": check}),
                )
            }
            Self::Scripts => vec![
                plugin("1+1+1+1+1+1+1+1;".repeat(500)),
                with_plugin(json!({"ref": name})),
            ],
            Self::PluginConfigs => {
                let config = json!({"values": list(500, |_| json!({"a": name}))});
                vec![
                    plugin(String::new()),
                    with_plugin(json!({"ref": name, "config": config})),
                ]
            }
        }
    }

    /// How many units cost `budget` together.
    fn units(self, budget: u32) -> usize {
        let mut settings = Settings::default();
        settings.destinations.allow_loopback = true;
        let unit = self.unit("r000", 80);
        let text =
            |object: &Value| format!("---\n{object}\n").replace(".tenant.test", ".localhost");
        let manifests: String = unit
            .iter()
            .chain([&upstream("web", 80)])
            .map(text)
            .collect();
        let compiled = compile_yaml(&manifests, &settings).unwrap();
        let entries = compiled
            .table
            .entries()
            .iter()
            .filter(|(key, _)| &*key.name != "web");
        let mut thousandths = 0;
        for (_, entry) in entries.clone() {
            thousandths += entry.cost().thousandths();
            for upstream in entry.upstreams() {
                thousandths += upstream.cost_per_rule().thousandths();
            }
        }
        assert_eq!(entries.count(), unit.len(), "{self:?} is refused");
        (u64::from(budget) * 1000 / thousandths).max(1) as usize
    }
}

/// By part.
#[derive(Clone, Copy)]
struct Spent {
    mib: [f64; 3],
    cpu_milliseconds: [f64; 3],
}

pub async fn run(options: &Options) {
    let api = tenant::cluster().await;
    let backend = Backend::start("web");
    api.create_all([upstream("web", backend.port)]).await;
    // So that an empty namespace's figures include the code that relays and runs scripts.
    api.create_all(Filling::Scripts.unit(WARM_UP, backend.port))
        .await;
    println!(
        "\nA namespace that costs {}, above an empty one. In brackets, against plain routes.\n",
        options.cost_budget
    );
    println!(
        "| filled with | routes | engine | operator | agent | proxy | CPU time of the three |"
    );
    println!("| --- | ---: | --- | ---: | ---: | ---: | ---: |");
    let engines = options.engines();
    let mut empty = Vec::new();
    for engine in &engines {
        empty.push(measure(&api, engine, &[]).await);
    }
    let mut plain = Vec::new();
    let others = options.fillings.iter().filter(|it| **it != Filling::Plain);
    for &filling in [&Filling::Plain].into_iter().chain(others) {
        progress(format!("cost: {filling:?}"));
        let names =
            Vec::from_iter((0..filling.units(options.cost_budget)).map(|n| format!("r{n:03}")));
        let objects = Vec::from_iter(
            names
                .iter()
                .flat_map(|name| filling.unit(name, backend.port)),
        );
        api.create_all(objects.clone()).await;
        for (place, engine) in engines.iter().enumerate() {
            let spent = measure(&api, engine, &names).await.above(empty[place]);
            if filling == Filling::Plain {
                plain.push(spent);
            }
            println!(
                "| {filling:?} | {} | {engine} | {} |",
                names.len(),
                spent.against(plain[place])
            );
        }
        // No operator runs that would take a Plugin's finalizer off.
        let plugins = objects.iter().filter(|object| object["kind"] == "Plugin");
        let release = |plugin| (api::path(plugin), json!({"metadata": {"finalizers": null}}));
        api.send_all("PATCH", plugins.map(release)).await;
        api.delete_all(objects).await;
    }
}

/// From the start until each host has had a request, which makes the agent compile what it needs.
async fn measure(api: &Api, engine: &'static str, names: &[String]) -> Spent {
    let installation = Installation::start(api, engine, Gateway::command(&api.cluster)).await;
    let work = async {
        assert!(
            installation.gets_ready(Duration::from_secs(120)).await,
            "the gateway does not get ready"
        );
        installation.until_idle().await;
        let cpu = || PARTS.map(|part| cpu_time(installation.process(part)) as f64 * 10.0);
        sleep(IDLE).await;
        let cpu_milliseconds = cpu();
        for name in names.iter().map(String::as_str).chain([WARM_UP]) {
            // The escape makes a proxy ask the agent about a host with patterns.
            let request = Request::new(installation.gateway.http_address, &host(name), "/%2C%2F");
            let _ = timeout(IDLE, request.try_send()).await;
        }
        installation.until_idle().await;
        Spent {
            mib: PARTS.map(|part| installation.usage(part).peak_data_mib),
            cpu_milliseconds,
        }
    };
    let spent = installation.watched(work).await;
    installation.stop().await;
    spent
}

impl Spent {
    fn above(mut self, empty: Self) -> Self {
        for part in 0..PARTS.len() {
            self.mib[part] -= empty.mib[part];
            self.cpu_milliseconds[part] -= empty.cpu_milliseconds[part];
        }
        self
    }

    fn against(self, plain: Self) -> String {
        let cell =
            |own: f64, plain: f64, unit: &str| format!("{own:.0} {unit} ({:.1})", own / plain);
        let mut cells = Vec::from_iter(
            (0..PARTS.len()).map(|part| cell(self.mib[part], plain.mib[part], "MiB")),
        );
        let total = |spent: Self| spent.cpu_milliseconds.iter().sum();
        cells.push(cell(total(self), total(plain), "ms"));
        cells.join(" | ")
    }
}
