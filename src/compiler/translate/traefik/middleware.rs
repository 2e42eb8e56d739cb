//! Applies Traefik's Middlewares to a plan.

use super::lookup::{self, Found, Lookup};
use super::objects::MAX_SPEC_BYTES;
use super::references::{MiddlewareRef, UNKNOWN_GUARD};
use super::{headers, limits, paths, redirect};
use crate::api::foreign::middleware::{self as written, Middleware, Options};
use crate::compiler::translate::budget::{self, Budget};
use crate::compiler::translate::context::Context;
use crate::compiler::translate::coverage::MAX_EXPRESSION_BYTES;
use crate::compiler::translate::guard::{AuthDialect, BasicAuth, ForwardAuth, Guard, IpAllowlist};
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::rewrite::Rewrite;
use crate::model::{Cost, Name, TraefikKind};

/// Chains that name each other end here.
const MAX_MIDDLEWARES: usize = 32;
/// Each Middleware that bears on some paths only can multiply the parts of a rule.
const MAX_PARTS: usize = 64;

/// One kind of one Middleware.
struct Step {
    kind: String,
    options: Option<Options>,
    name: Name,
    namespace: Name,
    field: Name,
    /// Of applying it to one plan.
    cost: Cost,
}

/// A middleware that bears on some paths only splits the plan.
pub fn apply_all(
    mut plan: Plan,
    references: Vec<MiddlewareRef>,
    context: &Context<'_>,
    budget: &Budget,
) -> Vec<Plan> {
    let steps = steps(&mut plan, references, context, budget);
    if steps.is_empty() {
        return vec![plan];
    }
    note_order(&steps, &mut plan);
    let mut plans = vec![plan.clone()];
    for (at, step) in steps.iter().enumerate() {
        let rank = 10 * (steps.len() - at);
        for part in std::mem::take(&mut plans) {
            if budget.charge(step.cost).is_err() {
                plan.lose(Loss::Budget, &step.field, budget::SPENT);
                return vec![plan];
            }
            plans.extend(step.apply(part, rank, context, budget));
        }
        if plans.len() > MAX_PARTS {
            let why = format!(
                "its Middlewares treat its paths in over {MAX_PARTS} ways; name fewer that rewrite"
            );
            plan.lose(Loss::Guard, &step.field, why);
            return vec![plan];
        }
    }
    plans
}

/// A route's guards run as one, so nothing can stand between two of them.
fn note_order(steps: &[Step], plan: &mut Plan) {
    let mut between = steps.iter().skip_while(|step| !step.may_refuse());
    let headers = between.find(|step| matches!(step.options, Some(Options::Headers(_))));
    if let Some(step) = headers.filter(|_| between.any(Step::may_refuse)) {
        let why = format!(
            "the Middleware {:?} stands between two guards, and is left out when the second refuses; put it first or last",
            step.name
        );
        plan.lose(Loss::Detail, &step.field, why);
    }
    let passes_cookies = |step: &&Step| matches!(&step.options, Some(Options::ForwardAuth(it)) if it.add_auth_cookies_to_response.iter().flatten().next().is_some());
    if let Some(step) = steps.iter().filter(passes_cookies).nth(1) {
        let why = "a cookie that two auth services set reaches the client twice; have one of them pass it";
        plan.lose(Loss::Detail, &step.field, why);
    }
}

/// The steps of the Middlewares, with chains written out. One that cannot be had closes `plan`.
fn steps(
    plan: &mut Plan,
    references: Vec<MiddlewareRef>,
    context: &Context<'_>,
    budget: &Budget,
) -> Vec<Step> {
    let home = plan.source.namespace.clone();
    // Each has the namespace of the object that names it.
    let mut waiting: Vec<_> = references
        .into_iter()
        .rev()
        .map(|it| (it, home.clone()))
        .collect();
    let mut steps = Vec::new();
    let mut count = 0;
    let mut bytes = 0;
    while let Some((MiddlewareRef { reference, field }, home)) = waiting.pop() {
        let name = Name::from(reference.name.as_deref().unwrap_or_default());
        let found =
            lookup::find::<Middleware>(context, budget, TraefikKind::MIDDLEWARE, &reference, &home);
        count += 1;
        bytes += found.as_ref().map_or(0, |found| found.bytes);
        let is_too_much = count > MAX_MIDDLEWARES || bytes > MAX_SPEC_BYTES;
        let found = if is_too_much {
            Err(
                "takes the path past 32 Middlewares or 64 KiB, or is in a chain that names itself; name fewer",
            )
        } else {
            found.and_then(|found| check_consent(found, plan, context))
        };
        let Found {
            namespace,
            spec,
            bytes,
            ..
        } = match found {
            Ok(found) => found,
            Err(why) => {
                plan.lose(
                    Loss::Guard,
                    &field,
                    format!("the Middleware {name:?}, which may keep callers out, {why}"),
                );
                if is_too_much {
                    break;
                }
                continue;
            }
        };
        let cost = budget::ITEM + Cost::of_memory(bytes / spec.0.len().max(1));
        let shared_field = Name::from(field.as_str());
        for written::Step { kind, options } in spec.0 {
            if let Some(Options::Chain { middlewares }) = options {
                for reference in middlewares.into_iter().flatten().rev() {
                    let link = MiddlewareRef {
                        reference,
                        field: field.clone(),
                    };
                    waiting.push((link, namespace.clone()));
                }
            } else {
                steps.push(Step {
                    kind,
                    options,
                    name: name.clone(),
                    namespace: namespace.clone(),
                    field: shared_field.clone(),
                    cost,
                });
            }
        }
    }
    steps
}

/// Traefik lets any namespace name any Middleware, and so have its credentials sent to a backend of
/// its own.
fn check_consent<'a>(
    found: Found<'a, Middleware>,
    plan: &Plan,
    context: &Context<'_>,
) -> Lookup<'a, Middleware> {
    let borrower = &plan.source.namespace;
    let is_allowed = found.namespace == *borrower
        || context.allows_cross_namespace
        || found.allow_from.allows(borrower);
    let may_hold_a_credential = found.spec.0.iter().any(|step| match &step.options {
        Some(Options::Headers(options)) => headers::may_hold_a_credential(options),
        Some(Options::ForwardAuth(options)) => options
            .address
            .as_ref()
            .is_some_and(|url| url.contains('@')),
        _ => false,
    });
    if may_hold_a_credential && !is_allowed {
        return Err("is another namespace's, and may hold a credential; \
                    have it list this namespace in the annotation pointsman.dev/allow-from");
    }
    Ok(found)
}

impl Step {
    fn may_refuse(&self) -> bool {
        matches!(
            self.options,
            Some(
                Options::IpAllowList(_)
                    | Options::BasicAuth(_)
                    | Options::ForwardAuth(_)
                    | Options::RateLimit(_)
                    | Options::InFlightReq(_)
            )
        )
    }

    /// `rank` is above that of any later step.
    fn apply(
        &self,
        mut plan: Plan,
        rank: usize,
        context: &Context<'_>,
        budget: &Budget,
    ) -> Vec<Plan> {
        // Nothing after a redirect runs.
        if plan.redirects || plan.responds_itself() {
            return vec![plan];
        }
        let mut plans = self
            .carry(&mut plan, rank, context, budget)
            .unwrap_or_else(|| {
                self.note_loss(&mut plan);
                Vec::new()
            });
        budget.record(plans.iter().map(Plan::cost).sum());
        plans.push(plan);
        plans
    }

    fn note_loss(&self, plan: &mut Plan) {
        let Self { kind, name, .. } = self;
        let (loss, why) = match kind.as_str() {
            "stripPrefix" | "addPrefix" | "replacePath" | "replacePathRegex"
            | "stripPrefixRegex" => (
                Loss::Behaviour,
                "rewrites these paths in a way that one Route cannot",
            ),
            "redirectRegex" | "redirectScheme" => {
                (Loss::Behaviour, "redirects in a way that one Route cannot")
            }
            "basicAuth" if self.namespace != plan.source.namespace => (
                Loss::Guard,
                "has a Secret of another namespace; copy both to this one",
            ),
            "grpcWeb" => (Loss::Behaviour, "has no counterpart"),
            "errors" => (
                Loss::Detail,
                "is left out; name a Service of this namespace, with its port",
            ),
            "circuitBreaker" | "contentType" | "passTLSClientCert" => {
                (Loss::Detail, "is not carried over")
            }
            _ => (Loss::Guard, UNKNOWN_GUARD),
        };
        plan.lose(
            loss,
            &self.field,
            format!("{kind} in the Middleware {name:?} {why}"),
        );
    }

    /// Gives the parts of `plan` that go ahead of it. `None` if it cannot be carried over.
    fn carry(
        &self,
        plan: &mut Plan,
        rank: usize,
        context: &Context<'_>,
        budget: &Budget,
    ) -> Option<Vec<Plan>> {
        match self.options.as_ref()? {
            Options::StripPrefix { prefixes } => {
                return paths::strip_prefix(plan, prefixes.as_deref().unwrap_or_default(), rank);
            }
            Options::ReplacePathRegex { regex, replacement } => {
                budget.record(budget::PATTERN_BYTE * regex.len().min(MAX_EXPRESSION_BYTES));
                return paths::replace_by_regex(plan, regex, replacement, rank);
            }
            Options::AddPrefix { prefix } => paths::add_prefix(plan, prefix)?,
            Options::ReplacePath { path } => paths::replace(plan, path)?,
            Options::RedirectScheme {
                scheme,
                port,
                permanent,
            } if scheme == "https" => redirect::by_scheme(plan, port.as_ref(), *permanent)?,
            Options::RedirectRegex(options) => {
                budget.record(budget::PATTERN_BYTE * options.regex.len().min(MAX_EXPRESSION_BYTES));
                redirect::by_regex(plan, options, budget)?;
            }
            Options::IpAllowList(options) => allow_addresses(plan, options)?,
            Options::BasicAuth(options) => self.basic_auth(plan, options, context)?,
            Options::ForwardAuth(options) => {
                let written: usize = plan.guards.iter().map(Guard::items).sum();
                budget
                    .charge(budget::STEP * (plan.headers.items() * (1 + written / 16)))
                    .ok()?;
                self.forward_auth(plan, options)?;
            }
            Options::RateLimit(options) => limits::rate(plan, options)?,
            Options::InFlightReq(options) => limits::in_flight(plan, options)?,
            Options::CircuitBreaker(options) => {
                limits::circuit_breaker(plan, options, &self.field)?
            }
            Options::Errors(options) => {
                limits::errors(plan, options, &self.namespace, &self.field)?
            }
            Options::Headers(options) => {
                // Each header is looked for among those that the guards set.
                let changed = options
                    .custom_request_headers
                    .as_ref()
                    .map_or(0, |all| all.len());
                let written: usize = plan.guards.iter().map(Guard::items).sum();
                budget
                    .charge(budget::STEP * (changed * (2 + written / 16)))
                    .ok()?;
                headers::apply(plan, options, &self.field);
            }
            Options::Compress(_) => {
                plan.options.compress = true;
                if plan.fidelity.is_exact() {
                    plan.lose(
                        Loss::Detail,
                        &self.field,
                        "compress goes by the gateway's own encodings, types and sizes",
                    );
                }
            }
            // Traefik retried only when no response came, as the gateway does when a dial fails.
            Options::Retry(written::Retry {
                attempts: _,
                initial_interval: _,
                unknown,
            }) if unknown.are_unset() => {}
            Options::Buffering(options) => limits::buffering(plan, options)?,
            Options::RedirectScheme { .. } | Options::Retry(_) | Options::Chain { .. } => {
                return None;
            }
        }
        Some(Vec::new())
    }

    fn basic_auth(
        &self,
        plan: &mut Plan,
        options: &written::BasicAuth,
        context: &Context<'_>,
    ) -> Option<()> {
        let written::BasicAuth {
            secret,
            realm,
            header_field,
            remove_header,
            unknown,
        } = options;
        if self.namespace != plan.source.namespace || !unknown.are_unset() {
            return None;
        }
        let secret = secret.as_deref()?;
        let keys = context
            .lookups
            .secret(&self.namespace, secret)
            .map(|it| it.keys);
        // That is a Secret of the type kubernetes.io/basic-auth.
        let has_one_user =
            keys.is_some_and(|keys| keys.contains("username") && keys.contains("password"));
        // Otherwise Traefik takes a Secret's only key, whatever its name.
        let only_key = keys
            .filter(|keys| keys.len() == 1)
            .and_then(|keys| keys.first());
        let key = if has_one_user {
            "password"
        } else {
            only_key.map_or("users", String::as_str)
        };
        let is_exact = plan.fidelity.is_exact();
        let realm = realm
            .as_deref()
            .filter(|it| !it.is_empty())
            .or(is_exact.then_some("traefik"));
        if plan.headers.changes_in_request("Authorization") {
            let why = "Authorization is changed before basicAuth reads it; put basicAuth first";
            plan.lose(Loss::Guard, &self.field, why);
        }
        plan.guards.push(Guard::BasicAuth(BasicAuth {
            user_header: header_field.clone(),
            keep_authorization: Some(!remove_header),
            user_key: has_one_user.then_some("username"),
            omit_charset: is_exact,
            ..BasicAuth::new(secret, key, realm)
        }));
        Some(())
    }

    fn forward_auth(&self, plan: &mut Plan, options: &written::ForwardAuth) -> Option<()> {
        let written::ForwardAuth {
            address,
            auth_request_headers,
            auth_response_headers,
            trust_forward_header,
            max_response_body_size: _,
            add_auth_cookies_to_response,
            preserve_location_header,
            tls,
            unknown,
        } = options;
        if !unknown.are_unset() || tls.as_ref().is_some_and(|tls| !tls.unknown.are_unset()) {
            return None;
        }
        let changed = plan.headers_for_next_guard();
        if changed.is_none() || plan.is_host_replaced {
            let why = "forwardAuth was told of another host, method or URL than the request's; put it first";
            plan.lose(Loss::Guard, &self.field, why);
        }
        let mut auth = ForwardAuth {
            insecure_skip_verify: tls.as_ref().is_some_and(|tls| tls.insecure_skip_verify),
            url: address.clone(),
            set_headers: changed.unwrap_or_default(),
            // To Traefik, an empty list is all of them.
            request_headers: auth_request_headers
                .clone()
                .filter(|names| !names.is_empty()),
            response_headers: auth_response_headers.clone(),
            ..ForwardAuth::default()
        };
        if plan.fidelity.is_exact() {
            auth.dialect = Some(AuthDialect::Traefik);
            auth.cookies = Some(add_auth_cookies_to_response.clone().unwrap_or_default());
            auth.resolve_location = !preserve_location_header;
            auth.allow_empty_segments = true;
            auth.timeout = Some("30s");
            if *trust_forward_header == Some(false) {
                auth.set_headers.extend(
                    ["X-Forwarded-Server", "X-Real-Ip"].map(|name| (name.into(), String::new())),
                );
            }
        }
        plan.guards.push(Guard::ForwardAuth(auth));
        if plan.rewrite != Rewrite::Keep {
            plan.lose(
                Loss::Guard,
                &self.field,
                "forwardAuth judged the rewritten path, and would now get the first; put it first",
            );
        }
        Some(())
    }
}

fn allow_addresses(plan: &mut Plan, options: &written::IpAllowList) -> Option<()> {
    let written::IpAllowList {
        source_range,
        reject_status_code,
        unknown,
    } = options;
    if !unknown.are_unset() {
        return None;
    }
    if reject_status_code.is_some_and(|status| ![0, 403].contains(&status)) {
        plan.lose_here(
            Loss::Detail,
            "rejectStatusCode is left out, and a client that is not allowed gets 403",
        );
    }
    plan.guards.push(Guard::IpAllowlist(IpAllowlist {
        cidrs: source_range.clone(),
        deny: Vec::new(),
    }));
    Some(())
}
