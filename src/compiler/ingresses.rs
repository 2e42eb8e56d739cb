//! Ingresses: which are ours to serve, and their translation as checked values.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use serde_json::Value;

use super::claims::{Claim, PartialClaims, Version};
use super::closures::GuardedRoute;
use super::routes::{RouteCompiler, RouteState};
use super::{Input, Object, Problem, Reason, Report, certificates, upstreams};
use crate::compiler::translate::{
    self, CONTROLLER, Context, Dialect, Draft, Loss, Neighbours, NginxConfig, Note, Served, Source,
};
use crate::compiler::validate::{Checked, CheckedRoute, Ingress, IngressClass, validate};
use crate::model::{
    Destination, Kind, Matcher, Name, ObjectKey, PathMatch, Precision, Refusal, Route, RouteSet,
    SecretName,
};

/// The IngressClass that the chart makes.
const USUAL_CLASS: &str = "pointsman";
/// About 3,000 plain paths. Every tenant's change waits for the translation.
const MAX_INGRESS_BYTES: usize = 2 << 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct IngressSettings {
    /// Other controllers' classes that are served too.
    pub classes: Vec<String>,
    /// ingress-nginx's ConfigMap.
    pub nginx_config: Option<SecretName>,
    /// The namespaces whose `default` objects apply to Traefik's class. `None` if they are not configured.
    pub traefik_namespaces: Option<Vec<String>>,
    pub catch_all_namespaces: Vec<String>,
    /// Whether the gateway takes clients' addresses from a load balancer, if that is known.
    pub trusts_proxies: Option<bool>,
}

impl IngressSettings {
    pub fn catches_all(&self, namespace: &str) -> bool {
        self.catch_all_namespaces
            .iter()
            .any(|listed| listed == namespace)
    }
}

/// What the translation made of one Ingress.
#[derive(Default)]
pub(super) struct Translated {
    is_own: bool,
    gateway: Option<ObjectKey>,
    drafts: Vec<Draft>,
    notes: Vec<Note>,
}

pub(super) fn checked(object: &Object) -> Option<&Ingress> {
    if let Ok(Checked::Ingress(ingress)) = &object.checked {
        Some(ingress)
    } else {
        None
    }
}

struct Classes<'a> {
    input: &'a Input<'a>,
    known: HashMap<&'a str, &'a IngressClass>,
    default: Option<&'a str>,
    /// Offline, this stands in for the chart's IngressClass.
    usual: IngressClass,
    nginx: Option<NginxConfig>,
}

impl<'a> Classes<'a> {
    fn new(input: &'a Input<'a>) -> Self {
        let mut all: Vec<_> = input.snapshot.of_kind(Kind::IngressClass).collect();
        all.sort_by(|a, b| a.seniority().cmp(&b.seniority()));
        let all = all.into_iter().filter_map(|object| match &object.checked {
            Ok(Checked::IngressClass(class)) => Some((&*object.key.name, &**class)),
            _ => None,
        });
        let config = input
            .settings
            .ingress
            .nginx_config
            .as_ref()
            .and_then(|name| input.snapshot.config_maps.get(name));
        Self {
            input,
            // Of several default classes, Kubernetes takes the newest.
            default: all
                .clone()
                .rfind(|(_, class)| class.is_default)
                .map(|(name, _)| name),
            known: all.collect(),
            usual: IngressClass {
                controller: CONTROLLER.into(),
                is_default: false,
                parameters: None,
            },
            nginx: config.cloned().map(NginxConfig),
        }
    }

    /// The Ingress as it is served, with the Gateway that its class names. `None` if it is another controller's.
    fn serve(
        &'a self,
        source: Source,
        ingress: &'a Ingress,
    ) -> Option<(Served<'a>, Option<ObjectKey>)> {
        let name = ingress.class.as_deref().or(self.default)?;
        let settings = &self.input.settings.ingress;
        let assumed = (self.input.snapshot.offline && name == USUAL_CLASS).then_some(&self.usual);
        let class = self.known.get(name).copied().or(assumed);
        let is_own = class.is_some_and(|class| class.controller == CONTROLLER);
        if !is_own && !settings.classes.iter().any(|listed| listed == name) {
            return None;
        }
        let dialect = Dialect::of(ingress, Some((name, class)));
        let config_name = if is_own || dialect == Dialect::Traefik {
            None
        } else {
            settings.nginx_config.as_ref()
        };
        let parameters = class.and_then(|class| class.parameters.as_ref());
        let gateway = if is_own {
            parameters.and_then(gateway_in)
        } else {
            None
        };
        // A class can be Traefik's under any name, which the flags alone do not show.
        let lacks_namespaces = dialect == Dialect::Traefik
            && !is_own
            && settings.traefik_namespaces.is_none()
            && !self.input.snapshot.offline;
        let why = match config_name {
            _ if parameters.is_some() && gateway.is_none() => Some(format!(
                "the class {name:?} has parameters that name no Gateway and its namespace; correct them"
            )),
            Some((namespace, name)) if self.nginx.is_none() => Some(format!(
                "the ConfigMap {namespace}/{name} cannot be read, and may have guards; correct --ingress-nginx-config"
            )),
            _ if lacks_namespaces => Some(format!(
                "the class {name:?} is Traefik's, and a TLSOption named default may guard it; give the operator \
                 --traefik-namespaces with the namespaces that may have one, or none"
            )),
            _ => None,
        };
        let objection = why.map(|why| Note::new(Loss::Guard, "spec.ingressClassName", why));
        let config = if config_name.is_some() {
            self.nginx.as_ref()
        } else {
            None
        };
        Some((
            Served {
                source: Arc::new(source),
                ingress,
                dialect,
                is_own,
                config,
                objection,
            },
            gateway,
        ))
    }

    /// The Ingresses of other controllers' classes that have a host in common with another namespace's.
    fn on_common_hosts(&'a self) -> Vec<Served<'a>> {
        if self.input.settings.ingress.classes.is_empty() {
            return Vec::new();
        }
        let all = || self.input.snapshot.of_kind(Kind::Ingress);
        let hosts = |object: &'a Object| {
            checked(object)
                .into_iter()
                .flat_map(|it| &it.rules)
                .map(|rule| &*rule.host)
        };
        let mut first = HashMap::new();
        let mut common = HashSet::new();
        for object in all() {
            let namespace = &object.key.namespace;
            common.extend(
                hosts(object).filter(|host| *first.entry(*host).or_insert(namespace) != namespace),
            );
        }
        let found = sources(all().filter(|object| hosts(object).any(|host| common.contains(host))));
        let served = found
            .into_iter()
            .enumerate()
            .filter_map(|(at, (object, it))| self.serve(source_of(object, at), it));
        served
            .map(|(served, _)| served)
            .filter(|served| !served.is_own)
            .collect()
    }
}

/// Oldest first.
fn sources<'a>(objects: impl Iterator<Item = &'a Arc<Object>>) -> Vec<(&'a Object, &'a Ingress)> {
    let mut ingresses: Vec<_> = objects
        .filter_map(|object| Some((&**object, checked(object)?)))
        .collect();
    ingresses.sort_by(|a, b| a.0.seniority().cmp(&b.0.seniority()));
    ingresses
}

fn source_of(object: &Object, seniority: usize) -> Source {
    let ObjectKey {
        namespace, name, ..
    } = object.key.clone();
    Source {
        seniority,
        kind: "Ingress",
        namespace,
        name,
    }
}

fn gateway_in(parameters: &Value) -> Option<ObjectKey> {
    if parameters["apiGroup"] != Kind::Gateway.group() || parameters["kind"] != "Gateway" {
        return None;
    }
    Some(ObjectKey::new(
        Kind::Gateway,
        parameters["namespace"].as_str()?,
        parameters["name"].as_str()?,
    ))
}

impl<'a> RouteCompiler<'_, 'a> {
    /// Translates the served Ingresses among `objects`, each namespace apart so that none affects another's paths.
    pub(super) fn translate(
        &mut self,
        objects: &[&'a Arc<Object>],
    ) -> HashMap<ObjectKey, Translated> {
        let ingresses = sources(objects.iter().copied());
        let input = self.resolver.input;
        let tenants = self.resolver.tenants;
        let grants = self.grants;
        let classes = Classes::new(input);
        let mut found = HashMap::<_, Translated>::new();
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (seniority, (object, ingress)) in ingresses.iter().enumerate() {
            if let Some((served, gateway)) = classes.serve(source_of(object, seniority), ingress) {
                found.insert(
                    object.key.clone(),
                    Translated {
                        is_own: served.is_own,
                        gateway: gateway.clone(),
                        ..<_>::default()
                    },
                );
                groups
                    .entry((&object.key.namespace, gateway))
                    .or_default()
                    .push(served);
            }
        }
        let wanted = RefCell::new(&mut self.resolver.wanted_secrets);
        let context = Context {
            services: &input.snapshot.services,
            traefik: &input.snapshot.traefik,
            traefik_namespaces: input.settings.ingress.traefik_namespaces.as_deref(),
            allows_cross_namespace: input.settings.destinations.allow_cross_namespace,
            secret_keys: &|namespace, name| {
                let name = (namespace.clone(), name.into());
                wanted.borrow_mut().insert(name.clone());
                Some(input.snapshot.secrets.get(&name)?.keys.clone())
            },
            may_serve: &|namespace, host| grants.allows(namespace, host, tenants),
            is_shared: &|namespace, host| {
                grants
                    .permit(Kind::Ingress, namespace, host, tenants)
                    .is_ok_and(|permit| permit.shared_under.is_some())
            },
            catches_all: &|namespace| input.settings.ingress.catches_all(namespace),
            trusts_proxies: input.settings.ingress.trusts_proxies,
            keeps_default_backends: false,
            max_bytes: MAX_INGRESS_BYTES,
        };
        let neighbours = Neighbours::of(&classes.on_common_hosts(), &context);
        for group in groups.values() {
            let translate::Translation { drafts, notes } =
                translate::translate(group, &[], &neighbours, &context);
            let key_of = |source: &Source| ingresses[source.seniority].0.key.clone();
            drafts.into_iter().for_each(|draft| {
                found
                    .entry(key_of(&draft.plan.source))
                    .or_default()
                    .drafts
                    .push(draft)
            });
            notes.into_iter().for_each(|(source, note)| {
                found.entry(key_of(&source)).or_default().notes.push(note)
            });
        }
        found
    }

    pub(super) fn ingress_version(&mut self, object: &Object, translated: &Translated) -> Version {
        let Translated {
            is_own,
            gateway,
            drafts,
            notes,
        } = translated;
        let mut version = Version::default();
        let mut set = RouteSet::default();
        let mut guarded = Vec::new();
        for draft in drafts {
            let mut own = Version::default();
            let route = self.route_of(object, draft, gateway.as_ref(), &mut set, &mut own);
            if draft.plan.is_guarded() {
                guarded.extend(guarded_matches(draft, &route));
            }
            if let Some(claim) = own.claims.pop()
                && !route.hosts.is_empty()
            {
                version.claims.push(Claim {
                    is_guarded: route.has_guard(),
                    ..claim
                });
                set.routes.push(route);
            }
            // These problems name fields of the generated Route, so they are moved to the Ingress's field.
            let in_place = |problem: Problem| {
                Problem::new(problem.reason, &draft.plan.field, problem.fault.message)
            };
            version
                .refused
                .extend(own.refused.into_iter().map(in_place));
            version
                .unresolved
                .extend(own.unresolved.into_iter().map(in_place));
            version
                .warnings
                .extend(own.warnings.into_iter().map(in_place));
        }
        for Note {
            loss,
            field,
            message,
        } in notes
            .iter()
            .cloned()
            .chain(drafts.iter().flat_map(Draft::notes))
        {
            match loss {
                Loss::Detail => {
                    version
                        .warnings
                        .push(Problem::new(Reason::Differs, field, message))
                }
                Loss::Rule => version
                    .refused
                    .push(Problem::new(Reason::LeftOut, field, message)),
                Loss::Conflict => {
                    version
                        .refused
                        .push(Problem::new(Reason::Conflict, field, message))
                }
                Loss::Behaviour | Loss::Guard => {
                    version
                        .refused
                        .push(Problem::new(Reason::NotCarriedOver, field, message))
                }
            }
        }
        if !guarded.is_empty() {
            self.guarded.insert(object.key.clone(), guarded);
        }
        if set.is_too_large() {
            close_routes(&mut set, &mut version);
        }
        for problems in [
            &mut version.refused,
            &mut version.unresolved,
            &mut version.warnings,
        ] {
            let mut seen = HashSet::new();
            problems.retain(|problem| seen.insert((problem.reason, problem.fault.message.clone())));
        }
        let refused = std::mem::take(&mut version.refused);
        let report = Report::Ingress {
            is_own: *is_own,
            gateway: gateway.clone(),
        };
        Version {
            partial: Some(Box::new(PartialClaims {
                set,
                refused,
                report,
                results: Vec::new(),
            })),
            ..version
        }
    }

    /// The route for `draft`. It has no hosts if the draft's host may not be served.
    fn route_of(
        &mut self,
        object: &Object,
        draft: &Draft,
        gateway: Option<&ObjectKey>,
        set: &mut RouteSet,
        version: &mut Version,
    ) -> Arc<Route> {
        let key = &object.key;
        let as_kind = |kind| ObjectKey {
            kind,
            ..key.clone()
        };
        let check = |spec: &Value| match validate(&as_kind(Kind::Route), spec) {
            Ok(Checked::Route(checked)) => Some(checked),
            _ => None,
        };
        let mut specs: Vec<Value> = Vec::new();
        let mut number_of = |_: &str, spec: &Value| {
            if !specs.contains(spec) {
                specs.push(spec.clone());
            }
            specs
                .iter()
                .position(|known| known == spec)
                .unwrap_or_default()
                .to_string()
        };
        let whole = draft
            .is_served()
            .then(|| check(&draft.spec(&mut number_of)))
            .flatten();
        if draft.is_served() && whole.is_none() {
            version.refused.push(Problem::new(
                Reason::NotCarriedOver,
                "",
                "a Route cannot say all that it does; simplify it",
            ));
        }
        let checked = whole.unwrap_or_else(|| {
            specs.clear();
            let by_prefix = || {
                Route::new(
                    Matcher {
                        path: draft.place.clone(),
                        ..<_>::default()
                    },
                    Destination::Broken(Refusal::NotCarriedOver),
                    <_>::default(),
                )
            };
            let route = check(&draft.bare_spec("closed"))
                .map_or_else(by_prefix, |bare| Arc::unwrap_or_clone(bare.route));
            let route = Arc::new(Route {
                destination: Destination::Broken(Refusal::NotCarriedOver),
                ..route
            });
            CheckedRoute {
                route,
                enabled: true,
                gateway: None,
                endpoint: None,
                plugins: Default::default(),
            }
        });
        let mut route = Route {
            hosts: vec![draft.plan.host.clone()],
            ..(*checked.route).clone()
        };
        route.orders_no_certificate = !draft.plan.wants_issuer;
        let aliases: Vec<Name> = specs
            .iter()
            .filter_map(|spec| self.upstream_of(object, spec, set, version))
            .collect();
        let rename = |alias: &mut Name| {
            *alias = alias
                .parse()
                .ok()
                .and_then(|at: usize| aliases.get(at))
                .unwrap_or(alias)
                .clone()
        };
        match &mut route.destination {
            Destination::Alias(alias) => rename(alias),
            Destination::Split(shares) => {
                shares.iter_mut().for_each(|share| rename(&mut share.alias))
            }
            _ => {}
        }
        if let Some(name) = route.certificate.clone() {
            let facts = self.resolver.secret(&key.namespace, &name);
            let offline = self.resolver.input.snapshot.offline;
            let hosts = if draft.plan.host.is_any() {
                &[]
            } else {
                &route.hosts[..]
            };
            if let Some((_, Problem { reason, fault, .. })) =
                certificates::unfit(&name, facts, hosts, offline)
            {
                route.certificate = None;
                version.warnings.push(Problem::new(
                    reason,
                    "",
                    format!(
                        "{}. Until then it has the default certificate",
                        fault.message
                    ),
                ));
            }
        }
        let mut route = Arc::new(route);
        self.claim_hosts(key, RouteState::Enabled, gateway, &mut route, version);
        self.bind(object, &checked, &mut route, version);
        route
    }

    fn upstream_of(
        &mut self,
        object: &Object,
        spec: &Value,
        set: &mut RouteSet,
        version: &mut Version,
    ) -> Option<Name> {
        let stand_in = ObjectKey::new(Kind::Upstream, &object.key.namespace, "any");
        let Ok(Checked::Upstream(checked)) = validate(&stand_in, spec) else {
            return None;
        };
        let mut upstream = upstreams::resolve(object, &checked, self.resolver, version);
        if let Some(tls) = &mut Arc::make_mut(&mut upstream.backend).tls {
            Arc::make_mut(tls).declared_by = object.key.clone();
        }
        Some(set.add_upstream(&object.key, upstream))
    }
}

/// The match of `route`, which is that of `draft`, whether or not its host may be served.
fn guarded_matches(draft: &Draft, route: &Route) -> Vec<GuardedRoute> {
    let written = Route {
        hosts: vec![draft.plan.host.clone()],
        ..route.clone()
    };
    let mut matches = vec![GuardedRoute {
        route: Arc::new(written.clone()),
        precision: Precision::AsWritten,
    }];
    // A pattern stands at a short prefix, where a route of another kind can lie between it and its requests.
    let nearest = PathMatch::below(draft.plan.coverage.nearest_prefix());
    if !draft.is_served()
        && draft.plan.coverage.core.is_none()
        && nearest.length() > draft.place.length()
    {
        let matcher = Matcher {
            path: nearest,
            ..written.matcher.clone()
        };
        matches.push(GuardedRoute {
            route: Arc::new(Route { matcher, ..written }),
            precision: Precision::Widened,
        });
    }
    matches
}

/// Each route stays in its place, so that no open neighbour gets what it guarded. If even that is too large, one is
/// left on each host, which refuses all of its requests that no longer prefix takes.
fn close_routes(set: &mut RouteSet, version: &mut Version) {
    let why = "makes more routes than one object may have; split the Ingress";
    version
        .refused
        .push(Problem::new(Reason::NotCarriedOver, "spec.rules", why));
    set.upstreams.clear();
    set.routes
        .iter_mut()
        .for_each(|route| *route = Arc::new(route.closed(Refusal::NotCarriedOver)));
    if !set.is_too_large() {
        return;
    }
    let mut seen = HashSet::new();
    let all = std::mem::take(&mut set.routes)
        .into_iter()
        .zip(std::mem::take(&mut version.claims));
    for (route, mut claim) in all
        .filter(|(route, _)| seen.insert(route.hosts.clone()))
        .take(1024)
    {
        claim.matcher = Matcher {
            priority: i32::MAX,
            ..Matcher::default()
        };
        set.routes.push(Arc::new(Route {
            matcher: claim.matcher.clone(),
            filters: route.filters.without(&[crate::model::FilterKind::Rewrite]),
            ..Arc::unwrap_or_clone(route)
        }));
        version.claims.push(claim);
    }
}
