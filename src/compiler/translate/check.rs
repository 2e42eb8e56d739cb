//! Checks each part of a plan as a user's Route or Upstream is checked.
//!
//! A Route that was refused would leave its path to a shorter prefix, guards and all. So a plan
//! loses only the part that is at fault, and that part says how grave the loss is.

use std::sync::Arc;

use super::backend::Backend;
use super::headers::Side;
use super::note::Loss;
use super::options::Response;
use super::plan::{CheckedBackend, CheckedPlan, Plan};
use super::rewrite::Rewrite;
use super::route_spec::{Part, SpecWriter, plain_spec, replacement, write_backends};
use crate::api::{self, RouteSpec};
use crate::compiler::validate::{PluginUse, check_route, check_upstream};
use crate::model::{Fault, Kind, ObjectKey, PathMatch, changeable_header};
use crate::plugin::check_builtin;

/// What a fault was found in.
#[derive(Clone, PartialEq)]
enum Refused {
    Part(Part),
    /// One of the headers that are set, by its name.
    Header(Side, String),
    /// The weights or the number of its backends and mirrors.
    Shares,
}

#[derive(Default)]
struct Findings {
    checked: CheckedPlan,
    of_upstreams: Vec<Fault>,
    of_route: Vec<(Refused, Fault)>,
}

/// The paths and aliases of one Ingress come in a row, and share the filters that its annotations
/// make.
pub fn check_all(plans: &mut [Plan]) {
    let mut previous: Option<&Plan> = None;
    for plan in plans {
        let alike = previous.filter(|previous| previous.has_same_filters(plan));
        check(plan, alike.and_then(|alike| alike.checked.as_deref()));
        previous = Some(plan);
    }
}

/// A plan with no fault is checked once. One that has lost something is checked again without it.
/// `alike` has the same filters.
fn check(plan: &mut Plan, alike: Option<&CheckedPlan>) {
    let mut findings = Findings::of(plan, alike);
    if !findings.checked.plugins.faults.is_empty() || findings.refuses(Part::Guards) {
        drop_unbound_guards(plan);
        findings = Findings::of(plan, None);
    }
    if !findings.of_upstreams.is_empty() {
        plan.backends.clear();
        plan.mirrors.clear();
        for fault in &findings.of_upstreams {
            plan.lose_for(
                Loss::Behaviour,
                &fault.field,
                format!("its backend cannot be written as an Upstream: {fault}"),
            );
        }
        findings = Findings::of(plan, None);
    }
    if !findings.of_route.is_empty() {
        for (refused, fault) in &findings.of_route {
            let loss = drop_refused(plan, refused);
            plan.lose_for(
                loss,
                &fault.field,
                format!("a Route cannot say this: {fault}"),
            );
        }
        findings = Findings::of(plan, None);
    }
    if findings.is_faultless() {
        plan.checked = Some(Arc::new(findings.checked));
    }
}

impl Findings {
    fn of(plan: &Plan, alike: Option<&CheckedPlan>) -> Self {
        let coverage = &plan.coverage;
        let place = coverage
            .core
            .clone()
            .unwrap_or_else(|| PathMatch::below(coverage.anchor.clone()));
        let replacement = replacement(plan, &place);
        let writer = SpecWriter {
            plan,
            place: &place,
            replacement: replacement.as_ref(),
        };
        let mut findings = Self::default();
        findings.checked.backends = findings.check_upstreams(plan, &plan.backends);
        findings.checked.mirrors = findings.check_upstreams(plan, &plan.mirrors);
        match alike {
            Some(alike) => {
                findings.checked.filters = alike.filters.clone();
                findings.checked.backend_filters = alike.backend_filters.clone();
                findings.checked.plugins = alike.plugins.clone();
            }
            None => findings.check_filters(&writer),
        }
        findings.check_placed(&writer);
        findings.check_shares(plan);
        findings
    }

    fn is_faultless(&self) -> bool {
        self.of_upstreams.is_empty()
            && self.of_route.is_empty()
            && self.checked.plugins.faults.is_empty()
    }

    fn refuses(&self, part: Part) -> bool {
        self.of_route
            .iter()
            .any(|(refused, _)| *refused == Refused::Part(part))
    }

    /// Backends that are the same Upstream become one.
    fn check_upstreams(&mut self, plan: &Plan, backends: &[Backend]) -> Vec<CheckedBackend> {
        let mut checked: Vec<(&Backend, CheckedBackend)> = Vec::new();
        for backend in backends {
            let share = u32::try_from(backend.share).unwrap_or(u32::MAX);
            if let Some((_, same)) = checked
                .iter_mut()
                .find(|(known, _)| known.is_same_upstream(backend))
            {
                same.share = same.share.saturating_add(share);
                continue;
            }
            let key = ObjectKey::new(Kind::Upstream, &plan.source.namespace, "any");
            match check_upstream(&key, &backend.spec()) {
                Ok(upstream) => checked.push((backend, CheckedBackend { upstream, share })),
                Err(faults) => self.of_upstreams.extend(faults),
            }
        }
        checked.into_iter().map(|(_, checked)| checked).collect()
    }

    fn check_filters(&mut self, writer: &SpecWriter<'_>) {
        let plan = writer.plan;
        let plain = plain_spec(&plan.host);
        for part in Part::FILTERS {
            let mut spec = plain.clone();
            writer.write(part, &mut spec);
            if spec == plain {
                continue;
            }
            match check_route(&plan.source.namespace, &spec) {
                Ok(route) => {
                    let checked = &mut self.checked;
                    let filters = if part.needs_a_backend() {
                        &mut checked.backend_filters
                    } else {
                        &mut checked.filters
                    };
                    *filters = filters.under(&route.route.filters);
                    if part == Part::Guards {
                        let page_services = std::mem::take(&mut checked.plugins.page_services);
                        checked.plugins = PluginUse {
                            page_services,
                            ..route.plugins
                        };
                    } else if part == Part::ErrorPages {
                        checked.plugins.page_services = route.plugins.page_services;
                    }
                }
                Err(faults) => {
                    let of_headers = header_faults(plan, part);
                    for fault in faults {
                        let header = of_headers.iter().find(|(_, own)| *own == fault);
                        let refused =
                            header.map_or(Refused::Part(part), |(header, _)| header.clone());
                        self.of_route.push((refused, fault));
                    }
                }
            }
        }
    }

    /// These are tried at the plan's usual place. Each of its routes checks them for its own.
    fn check_placed(&mut self, writer: &SpecWriter<'_>) {
        let plan = writer.plan;
        let bare = writer.bare();
        let has_pattern = bare
            .match_
            .http
            .as_ref()
            .is_some_and(|http| http.path_regex.is_some());
        // Every part is tried with the pattern, whose faults count as those of the conditions.
        let of_pattern = if has_pattern {
            faults_of(plan, &bare)
        } else {
            Vec::new()
        };
        for part in Part::PLACED {
            let mut spec = bare.clone();
            writer.write(part, &mut spec);
            let mut faults = if spec == bare {
                of_pattern.clone()
            } else {
                faults_of(plan, &spec)
            };
            if part != Part::Conditions {
                faults.retain(|fault| !of_pattern.contains(fault));
            }
            self.of_route
                .extend(faults.into_iter().map(|fault| (Refused::Part(part), fault)));
        }
    }

    fn check_shares(&mut self, plan: &Plan) {
        if plan.backends.len() <= 1 && plan.mirrors.is_empty() {
            return;
        }
        let mut spec = plain_spec(&plan.host);
        let mut count = 0;
        write_backends(plan, &mut spec, |_| {
            count += 1;
            format!("a{}", count - 1)
        });
        let faults = faults_of(plan, &spec).into_iter();
        self.of_route
            .extend(faults.map(|fault| (Refused::Shares, fault)));
    }
}

fn faults_of(plan: &Plan, spec: &RouteSpec) -> Vec<Fault> {
    check_route(&plan.source.namespace, spec)
        .err()
        .unwrap_or_default()
}

/// The faults that each header which `part` sets has by itself.
fn header_faults(plan: &Plan, part: Part) -> Vec<(Refused, Fault)> {
    let (side, changes) = match part {
        Part::RequestHeaders => (Side::Request, &plan.headers.request),
        Part::ResponseHeaders => (Side::Response, &plan.headers.response),
        _ => return Vec::new(),
    };
    let mut found = Vec::new();
    for (name, value) in &changes.set {
        let alone = api::HeaderChanges {
            set: [(name.clone(), value.clone())].into(),
            remove: Vec::new(),
        };
        let mut spec = plain_spec(&plan.host);
        let headers = spec.headers.get_or_insert_default();
        match side {
            Side::Response => headers.response = Some(alone),
            Side::Request | Side::BeforeGuards => headers.request = Some(alone),
        }
        for fault in faults_of(plan, &spec) {
            found.push((Refused::Header(side, name.clone()), fault));
        }
    }
    found
}

fn drop_unbound_guards(plan: &mut Plan) {
    for guard in std::mem::take(&mut plan.guards) {
        let name = guard.name();
        match check_builtin(name, &guard.config()) {
            Ok(_) => plan.guards.push(guard),
            Err(faults) => {
                for fault in faults {
                    plan.lose_for(
                        Loss::Guard,
                        &format!("{name}.{}", fault.field),
                        format!("the guard {name} cannot be bound: {fault}"),
                    );
                }
            }
        }
    }
}

fn drop_refused(plan: &mut Plan, refused: &Refused) -> Loss {
    match refused {
        Refused::Part(part) => drop_part(plan, *part),
        Refused::Header(side, name) => {
            plan.headers.on_mut(*side).set.remove(name);
            // A backend that expects the header must not get the client's in its place.
            if *side == Side::Request && changeable_header(name).is_ok() {
                plan.headers.change(*side, name, "");
            }
            Loss::Detail
        }
        Refused::Shares => drop_destination(plan),
    }
}

fn drop_part(plan: &mut Plan, part: Part) -> Loss {
    let options = &mut plan.options;
    match part {
        Part::Affinity => options.affinity = None,
        Part::Balancing => {
            options.load_balancer = None;
            options.circuit_breaker = None;
        }
        Part::ErrorPages => options.error_pages.clear(),
        Part::Compress => options.compress = false,
        Part::Timeout => options.timeout = None,
        Part::Cors => options.cors = None,
        Part::Certificate => plan.certificate = None,
        Part::MaxRequestBody => {
            options.max_request_body = None;
            options.buffers_request = false;
        }
        Part::RateLimit => options.rate_limit = None,
        Part::RequestHeaders | Part::ResponseHeaders => {
            plan.headers.request = api::HeaderChanges::default();
            plan.headers.response = api::HeaderChanges::default();
        }
        Part::Guards => plan.guards.clear(),
        Part::ClientCa => plan.client_ca = None,
        Part::Conditions => plan.conditions = Default::default(),
        Part::Response => options.response = None::<Response>,
        Part::ReplacePrefix | Part::ReplacePath => {}
    }
    match part {
        Part::Affinity
        | Part::Balancing
        | Part::ErrorPages
        | Part::Compress
        | Part::Timeout
        | Part::Cors
        | Part::Certificate => Loss::Detail,
        Part::Response | Part::ReplacePrefix | Part::ReplacePath => drop_destination(plan),
        Part::Conditions if !plan.is_guarded() => Loss::Behaviour,
        Part::Conditions
        | Part::MaxRequestBody
        | Part::RateLimit
        | Part::RequestHeaders
        | Part::ResponseHeaders
        | Part::Guards
        | Part::ClientCa => Loss::Guard,
    }
}

/// What is left can still be written as a disabled Route.
fn drop_destination(plan: &mut Plan) -> Loss {
    plan.rewrite = Rewrite::Keep;
    plan.mirrors.clear();
    plan.backends.truncate(1);
    Loss::Behaviour
}
