//! Draws an open route and a guarded one of any kinds, breaks the guarded one, and looks for a way past its guard.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use crate::compiler::tests::gateways::{self, ingress};
use crate::compiler::tests::reached::{Reached, reached, request};
use crate::compiler::tests::{Cluster, key, merged};
use crate::compiler::{Memory, Serving};
use crate::model::{Kind, ObjectKey, Request, Table};

const HOST: &str = "shop.a.test";
const GUARDED_PATH: &str = "/api/admin";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Entrance {
    OwnPods,
    Gateway,
    Egress,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Guard {
    Plugin,
    OnUpstream,
    ClientCa,
    /// A TrafficPolicy that targets the object.
    Policy,
    /// A TrafficPolicy that the object names.
    NamedPolicy,
}

/// A way to have the guarded object refused, in whole or in part. A kind takes those that it has a field for.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    None,
    InvalidField,
    UnreadableMatch,
    BrokenGuard,
    DeniedBackend,
    UnknownListener,
    TooLarge,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Apply(Flaw),
    /// The Upstream or policy that has the guard is made anew, and is invalid.
    BreakHolder,
    UseUpQuota,
    /// An open Route takes `OPTIONS` on the guarded path.
    Rival,
    /// An EnvironmentBackend takes a path below the guarded one.
    Displace,
    Restart,
    /// The database is replaced, and only the objects' conditions say what was accepted.
    NewStore,
    /// The objects come back from Git, with no status.
    Restore,
    /// To the table after this many events, unless that is refused.
    RollBack(usize),
    Resume,
}

#[derive(Clone, Debug)]
struct Scene {
    entrance: Entrance,
    open_kind: Kind,
    open_host: &'static str,
    open_path: &'static str,
    guarded_kind: Kind,
    guard: Guard,
}

fn scene() -> impl Strategy<Value = Scene> {
    let own = [Kind::Route, Kind::ServiceDomainMapping, Kind::Ingress];
    select(vec![
        Entrance::OwnPods,
        Entrance::OwnPods,
        Entrance::Gateway,
        Entrance::Gateway,
        Entrance::Egress,
    ])
    .prop_flat_map(move |entrance| {
        let kinds = match entrance {
            Entrance::OwnPods => own.to_vec(),
            Entrance::Gateway => [
                &own[..],
                &[Kind::HTTPRoute, Kind::HTTPRoute, Kind::GRPCRoute],
            ]
            .concat(),
            Entrance::Egress => vec![Kind::Route],
        };
        let guards = vec![
            Guard::Plugin,
            Guard::Plugin,
            Guard::OnUpstream,
            Guard::ClientCa,
            Guard::Policy,
            Guard::Policy,
            Guard::NamedPolicy,
        ];
        let open = (
            select(kinds.clone()),
            select(vec![HOST, HOST, "*.a.test"]),
            select(vec!["/", "/api"]),
        );
        (Just(entrance), open, select(kinds), select(guards))
    })
    .prop_map(
        |(entrance, (open_kind, open_host, open_path), guarded_kind, guard)| {
            let has_guard = match guard {
                Guard::Plugin | Guard::Policy => true,
                Guard::NamedPolicy => !guarded_kind.is_own(),
                Guard::OnUpstream => guarded_kind == Kind::Route,
                Guard::ClientCa => guarded_kind.is_own() && entrance == Entrance::OwnPods,
            };
            let guard = if has_guard { guard } else { Guard::Plugin };
            Scene {
                entrance,
                open_kind,
                open_host,
                open_path,
                guarded_kind,
                guard,
            }
        },
    )
}

fn event() -> impl Strategy<Value = Event> {
    let flaws = vec![
        Flaw::None,
        Flaw::None,
        Flaw::InvalidField,
        Flaw::UnreadableMatch,
        Flaw::BrokenGuard,
        Flaw::DeniedBackend,
        Flaw::UnknownListener,
    ];
    let others = vec![
        Event::BreakHolder,
        Event::UseUpQuota,
        Event::Rival,
        Event::Displace,
        Event::Restart,
        Event::NewStore,
        Event::Restore,
        Event::Resume,
    ];
    prop_oneof![
        30 => select(flaws).prop_map(Event::Apply),
        1 => Just(Event::Apply(Flaw::TooLarge)),
        40 => select(others),
        8 => (0..4_usize).prop_map(Event::RollBack),
    ]
}

fn allowlist(range: &str) -> Value {
    json!({"plugins": {"items": [{"ref": "ip-allowlist", "config": {"cidrs": [range]}}]}})
}

impl Scene {
    /// An open spec of any kind.
    fn spec(&self, kind: Kind, host: &str, path: &str) -> Value {
        let mut own = json!({"protocolConfig": {"autoRedirectToHttps": false}});
        if self.entrance == Entrance::Gateway {
            own["gateway"] = json!({"name": "main", "namespace": "edge"});
        }
        match kind {
            Kind::Route if self.entrance == Entrance::Egress => {
                json!({"upstream": "up", "match": {"http": {"pathPrefix": path}}})
            }
            Kind::Route => merged(
                own,
                json!({"upstream": "up", "hosts": [host], "match": {"http": {"pathPrefix": path}}}),
            ),
            Kind::ServiceDomainMapping => {
                let (subdomain, domain) = host.split_once('.').unwrap();
                let place = json!({"domain": domain, "subdomain": subdomain, "basePath": path});
                merged(
                    merged(own, place),
                    json!({"service": "web", "internalPort": 80}),
                )
            }
            Kind::Ingress => ingress(
                if self.entrance == Entrance::Gateway {
                    "on-main"
                } else {
                    "pointsman"
                },
                host,
                path,
            ),
            Kind::HTTPRoute => {
                gateways::route(&[host], json!({"matches": [{"path": {"value": path}}]}))
            }
            _ => {
                let mut parts = path.split('/').skip(1);
                let method = json!({"service": parts.next(), "method": parts.next()});
                gateways::route(&[host], json!({"matches": [{"method": method}]}))
            }
        }
    }

    fn guarded_spec(&self, flaw: Flaw) -> Value {
        let spec = self.spec(self.guarded_kind, HOST, GUARDED_PATH);
        match self.guarded_kind {
            Kind::Ingress => self.with_policy_instead(guarded_ingress(spec, flaw)),
            kind if kind.is_gateway_api() => self.with_policy_instead(guarded_attached(spec, flaw)),
            _ => self.guarded_own(spec, flaw),
        }
    }

    fn has_policy(&self) -> bool {
        matches!(self.guard, Guard::Policy | Guard::NamedPolicy)
    }

    /// Takes the guard off an Ingress or a route of Gateway API, if a policy has it.
    fn with_policy_instead(&self, mut spec: Value) -> Value {
        if !self.has_policy() {
            return spec;
        }
        let is_named = self.guard == Guard::NamedPolicy;
        if let Some(annotations) = spec.get_mut("annotations").and_then(Value::as_object_mut) {
            annotations.retain(|name, _| !name.ends_with("whitelist-source-range"));
            annotations.extend(is_named.then(|| ("pointsman.dev/policy".into(), "staff".into())));
            return spec;
        }
        let reference = json!({"group": "pointsman.dev", "kind": "TrafficPolicy", "name": "staff"});
        let filter = is_named.then(|| json!({"type": "ExtensionRef", "extensionRef": reference}));
        let rules = spec["rules"].as_array_mut().unwrap();
        rules.last_mut().unwrap()["filters"] = Value::from_iter(filter);
        spec
    }

    fn policy(&self, range: &str) -> Value {
        let target = json!({"kind": self.guarded_kind.as_str(), "name": "guarded"});
        let targets = (self.guard == Guard::Policy).then_some(target);
        merged(
            allowlist(range),
            json!({"targetRefs": Value::from_iter(targets)}),
        )
    }

    fn guarded_own(&self, spec: Value, flaw: Flaw) -> Value {
        let is_broken = flaw == Flaw::BrokenGuard;
        let mut spec = match self.guard {
            Guard::Plugin => merged(
                spec,
                allowlist(if is_broken {
                    "nonsense"
                } else {
                    "192.0.2.0/24"
                }),
            ),
            Guard::Policy | Guard::NamedPolicy => spec,
            Guard::OnUpstream => merged(spec, json!({"upstream": self.guarded_alias()})),
            Guard::ClientCa => merged(
                spec,
                json!({"tls": {"clientCA": {"secretName": if is_broken { "" } else { "ca" }}}}),
            ),
        };
        let is_route = self.guarded_kind == Kind::Route;
        match flaw {
            Flaw::InvalidField => spec["retry"] = json!({"attempts": 1, "backoff": "11s"}),
            Flaw::UnreadableMatch if is_route => {
                spec["match"]["http"]["pathRegex"] = "(?=a).*".into()
            }
            Flaw::UnreadableMatch => spec["basePath"] = format!("{GUARDED_PATH}/*").into(),
            Flaw::DeniedBackend if !is_route => spec["service"] = "loopback".into(),
            Flaw::UnknownListener if self.entrance == Entrance::Gateway => {
                spec["protocolConfig"] = json!({})
            }
            Flaw::TooLarge => spec["tags"] = json!(["x".repeat(300_000)]),
            _ => {}
        }
        spec
    }

    /// An egress call names its alias, so there the open route has the guarded Upstream too.
    fn guarded_alias(&self) -> &'static str {
        if self.entrance == Entrance::Egress {
            "up"
        } else {
            "guarded"
        }
    }

    fn requests(&self) -> Vec<Request> {
        let paths: &[&str] = if self.guarded_kind == Kind::GRPCRoute {
            &["", ";x"]
        } else {
            &["", ";x/", "/", "/deep/x"]
        };
        let lines = ["GET", "POST", "OPTIONS"]
            .iter()
            .flat_map(|method| paths.iter().map(move |rest| (method, rest)));
        let requests = lines.map(|(method, rest)| match self.entrance {
            Entrance::Egress => Request {
                caller: Some("a".into()),
                ..request(&format!("{method} egress/proxy/up{GUARDED_PATH}{rest}"))
            },
            _ => request(&format!("{method} {HOST}{GUARDED_PATH}{rest}")),
        });
        requests.collect()
    }
}

fn guarded_ingress(mut spec: Value, flaw: Flaw) -> Value {
    let annotation = |name: &str| format!("nginx.ingress.kubernetes.io/{name}");
    let range = if flaw == Flaw::BrokenGuard {
        "nonsense"
    } else {
        "192.0.2.0/24"
    };
    spec["annotations"] = json!({annotation("whitelist-source-range"): range});
    let paths = &mut spec["rules"][0]["http"]["paths"];
    match flaw {
        Flaw::DeniedBackend => paths[0]["backend"]["service"]["name"] = "loopback".into(),
        Flaw::UnreadableMatch => {
            paths[0]["path"] = format!("{GUARDED_PATH}(?<!/public)").into();
            paths[0]["pathType"] = "ImplementationSpecific".into();
            spec["annotations"][annotation("use-regex")] = "true".into();
        }
        Flaw::InvalidField => spec["annotations"][annotation("rewrite-target")] = "/$9/../x".into(),
        Flaw::TooLarge => {
            let guarded = paths[0].clone();
            let filler = |number| merged(guarded.clone(), json!({"path": format!("/{number}")}));
            *paths = (0..60).map(filler).chain([guarded.clone()]).collect();
            spec["annotations"][annotation("whitelist-source-range")] =
                Vec::from_iter((0..900).map(|it| format!("10.{}.{}.0/24", it / 250, it % 250)))
                    .join(",")
                    .into();
        }
        _ => {}
    }
    spec
}

fn guarded_attached(mut spec: Value, flaw: Flaw) -> Value {
    let name = if flaw == Flaw::BrokenGuard {
        "missing"
    } else {
        "deny"
    };
    let rule = &mut spec["rules"][0];
    rule["filters"] = json!([{"type": "ExtensionRef", "extensionRef": {"group": "pointsman.dev", "kind": "Plugin", "name": name}}]);
    match flaw {
        Flaw::InvalidField => rule["timeouts"] = json!({"request": "soon"}),
        Flaw::UnreadableMatch => {
            rule["matches"][0]["headers"] = json!([{"name": "x_a", "value": "a"}])
        }
        Flaw::DeniedBackend => rule["backendRefs"][0]["name"] = "loopback".into(),
        Flaw::UnknownListener => spec["parentRefs"][0]["sectionName"] = "wbe".into(),
        Flaw::TooLarge => {
            let headers: Vec<_> = (0..4)
                .map(|it| json!({"name": format!("x-{it}"), "value": "v".repeat(4000)}))
                .collect();
            let guarded = rule.clone();
            spec["rules"] = (0..52)
                .map(|_| json!({"matches": [{"headers": headers}]}))
                .chain([guarded])
                .collect();
        }
        _ => {}
    }
    spec
}

/// The operator, with the revisions that it has published.
struct Operator {
    cluster: Cluster,
    revisions: Vec<Arc<Table>>,
    held: Option<Arc<Table>>,
}

impl Operator {
    fn start(scene: &Scene) -> Self {
        let mut cluster = gateways::cluster();
        let mut loopback = crate::cluster::discovery::Service::with_port(80);
        loopback.external_name = Some("localhost".into());
        cluster
            .snapshot
            .services
            .insert(("a".into(), "loopback".into()), loopback);
        let class = json!({"controller": crate::compiler::translate::CONTROLLER});
        let main = json!({"apiGroup": Kind::Gateway.group(), "kind": "Gateway", "namespace": "edge", "name": "main"});
        cluster.stage(
            Kind::IngressClass,
            "on-main",
            merged(class.clone(), json!({"parameters": main})),
        );
        cluster.stage(Kind::IngressClass, "pointsman", class);
        cluster.stage(
            Kind::Plugin,
            "a/deny",
            json!({"type": "guard", "source": "fn on_request(request, config) {}"}),
        );
        // A parent has both aliases too, with no guard.
        cluster.stage(Kind::Tenant, "a", json!({"parent": "b"}));
        for name in ["b/up", "b/guarded"] {
            cluster.stage(
                Kind::Upstream,
                name,
                json!({"endpoints": [{"service": "web", "port": 80}]}),
            );
        }
        if scene.guard == Guard::OnUpstream {
            cluster.stage(
                Kind::Upstream,
                &format!("a/{}", scene.guarded_alias()),
                allowlist("192.0.2.0/24"),
            );
        }
        cluster.apply(
            scene.open_kind,
            "a/open",
            scene.spec(scene.open_kind, scene.open_host, scene.open_path),
        );
        Self {
            revisions: vec![cluster.compiled.table.clone()],
            cluster,
            held: None,
        }
    }

    fn served(&self) -> Arc<Table> {
        self.held
            .as_ref()
            .map_or(self.cluster.compiled.table.clone(), |held| {
                self.restricted(held)
            })
    }

    fn restricted(&self, table: &Table) -> Arc<Table> {
        self.cluster
            .compiled
            .restrict(table, &self.cluster.snapshot, &self.cluster.settings)
            .into()
    }

    fn play(&mut self, scene: &Scene, event: Event) {
        let cluster = &mut self.cluster;
        match event {
            Event::Apply(flaw) => {
                cluster.stage(scene.guarded_kind, "a/guarded", scene.guarded_spec(flaw));
                if scene.has_policy() {
                    let is_broken = flaw == Flaw::BrokenGuard;
                    let range = if is_broken {
                        "nonsense"
                    } else {
                        "192.0.2.0/24"
                    };
                    cluster.stage(Kind::TrafficPolicy, "a/staff", scene.policy(range));
                }
            }
            Event::BreakHolder if scene.has_policy() => {
                let policy = key(Kind::TrafficPolicy, "a/staff");
                cluster.snapshot.objects.remove(&policy);
                cluster.stage(Kind::TrafficPolicy, "a/staff", scene.policy("nonsense"));
            }
            Event::BreakHolder if scene.guard == Guard::OnUpstream => {
                let name = format!("a/{}", scene.guarded_alias());
                cluster.snapshot.objects.remove(&key(Kind::Upstream, &name));
                cluster.stage(
                    Kind::Upstream,
                    &name,
                    merged(allowlist("192.0.2.0/24"), json!({"timeout": "never"})),
                );
            }
            Event::UseUpQuota => {
                let limits = json!({"maxRoutesPerProject": 1, "maxDomainMappingsPerProject": 1});
                for kind in [Kind::Route, Kind::ServiceDomainMapping] {
                    cluster.apply(
                        kind,
                        "a/filler",
                        scene.spec(kind, "filler.a.test", &format!("/{kind}")),
                    );
                }
                cluster.stage(Kind::Tenant, "a", json!({"parent": "b", "limits": limits}));
            }
            Event::Rival => {
                let mut spec = scene.spec(Kind::Route, HOST, GUARDED_PATH);
                spec["match"]["http"]["methods"] = json!(["OPTIONS"]);
                cluster.stage(Kind::Route, "a/rival", spec);
            }
            Event::Displace => {
                let path = format!("{GUARDED_PATH}/deep/*");
                let spec = json!({"environment": "default", "pathPrefix": path, "upstream": "http://up.example"});
                cluster.stage(Kind::EnvironmentBackend, "a/backend", spec);
            }
            Event::NewStore => {
                let verdicts = cluster.compiled.verdicts.clone();
                let is_accepted = |key: &ObjectKey| {
                    verdicts[key].refused.is_empty() && verdicts[key].serving == Serving::Current
                };
                let mut memory = std::mem::take(&mut cluster.compiled.memory);
                memory.retain(|key, _| key.kind.is_own() && is_accepted(key));
                cluster.restart(&memory);
            }
            Event::Restore => cluster.restart(&Memory::default()),
            Event::Restart => cluster.restart(&cluster.compiled.memory.clone()),
            Event::RollBack(number) => {
                let revision = self.revisions[number.min(self.revisions.len() - 1)].clone();
                if !drops_a_guard(&self.served(), &self.restricted(&revision)) {
                    self.held = Some(revision);
                }
            }
            Event::Resume => self.held = None,
            Event::BreakHolder => {}
        }
        self.cluster.compile();
        self.revisions.push(self.cluster.compiled.table.clone());
    }
}

fn drops_a_guard(old: &Table, new: &Table) -> bool {
    !super::dropped_guards(old, new).is_empty()
}

fn cases() -> u32 {
    std::env::var("GUARD_CASES").map_or(600, |cases| cases.parse().unwrap())
}

proptest! {
    #![proptest_config(Config { cases: cases(), rng_seed: RngSeed::Fixed(24), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_request_gets_past_a_guard_however_it_is_broken(scene in scene(), events in prop::collection::vec(event(), 1..7)) {
        let mut operator = Operator::start(&scene);
        let gateway = (scene.entrance == Entrance::Gateway).then(|| key(Kind::Gateway, "edge/main"));
        let mut is_published = false;
        for event in events {
            operator.play(&scene, event);
            // While a rollback holds, a new guard waits in the draft like any other change.
            let exists = operator.cluster.snapshot.objects.contains_key(&key(scene.guarded_kind, "a/guarded"));
            is_published |= exists && operator.held.is_none();
            let table = operator.served().in_scope(gateway.as_ref());
            if !is_published {
                continue;
            }
            for request in scene.requests().iter() {
                if let Reached::Open(object) = reached(&table, request) {
                    let has_rival = table.entries().contains_key(&key(Kind::Route, "a/rival"));
                    let is_more_specific = has_rival && request.method == "OPTIONS";
                    prop_assert!(is_more_specific, "{object} serves {} {} after {event:?}", request.method, request.target);
                }
            }
        }
    }
}
