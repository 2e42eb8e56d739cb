//! A plan at one place, as the specs of a Route and its Upstreams.

use std::sync::Arc;

use serde_json::{Value, json};

use super::plan::{Backend, Loss, Note, Plan, without_nulls};
use super::rewrite::Replacement;
use crate::compiler::validate::validate;
use crate::model::{Fault, Kind, ObjectKey, PathMatch, Protocols, changeable_header};
use crate::plugin::check_builtin;

/// Stands in a spec for every host, which no Route can have.
const ANY_HOST: &str = "any.invalid";
/// The fields that a Route which sends its own response must not have.
const FOR_BACKENDS: [&str; 5] = ["timeout", "retry", "maxRequestBody", "compress", "affinity"];

pub struct Draft {
    pub plan: Arc<Plan>,
    pub place: PathMatch,
    priority: i32,
    /// `None` if the plan's rewrite cannot be expressed at this prefix.
    replacement: Option<Replacement>,
}

impl Draft {
    pub(super) fn new(plan: Arc<Plan>, place: PathMatch, priority: i32) -> Self {
        let replacement = plan.rewrite.at(&place, &plan.coverage);
        let replacement =
            replacement.filter(|it| it.path.is_none() || !plan.blocks.contains_key("redirect"));
        Self {
            plan,
            place,
            priority,
            replacement,
        }
    }

    pub fn is_served(&self) -> bool {
        self.plan.is_served() && self.replacement.is_some()
    }

    /// Whether it is for the paths that its plan has outside its usual prefix.
    pub fn is_supplement(&self) -> bool {
        self.plan
            .coverage
            .core
            .as_ref()
            .is_some_and(|core| *core != self.place)
    }

    pub fn notes(&self) -> impl Iterator<Item = Note> {
        let why =
            "its path cannot be rewritten so under this rule's match; match on a plain prefix";
        let unsaid = self
            .replacement
            .is_none()
            .then(|| Note::new(Loss::Behaviour, &self.plan.field, why));
        self.plan.notes.iter().cloned().chain(unsaid)
    }

    /// Only the match, with `upstream` as its destination.
    pub fn bare_spec(&self, upstream: &str) -> Value {
        let plan = &self.plan;
        let bare = super::rewrite::Rewrite::Keep.at(&self.place, &plan.coverage);
        let mut http = without_nulls(json!({
            "pathPrefix": self.place.to_string(),
            "pathSuffixMode": self.place.exact.then_some("disabled"),
            "pathRegex": self.replacement.clone().or(bare).and_then(|it| it.pattern),
        }));
        plan.conditions
            .iter()
            .for_each(|(name, value)| http[name] = value.clone());
        let protocols = match plan.protocols {
            Protocols::Redirect => Value::Null,
            Protocols::Both => json!({"autoRedirectToHttps": false}),
            Protocols::HttpOnly => json!({"httpsEnabled": false}),
            Protocols::HttpsOnly => json!({"httpEnabled": false}),
        };
        let tls =
            without_nulls(json!({"secretName": plan.certificate, "clientCA": plan.client_ca}));
        let has_tls = tls != json!({}) && plan.protocols != Protocols::HttpOnly;
        without_nulls(json!({
            "upstream": upstream,
            "hosts": [if plan.host.is_any() { ANY_HOST } else { plan.host.as_str() }],
            "priority": (self.priority != 0).then_some(self.priority),
            "match": {"http": http},
            "protocolConfig": protocols,
            "tls": has_tls.then_some(tls),
        }))
    }

    /// `alias_of` is given a name for each Upstream and its spec.
    pub fn spec(&self, mut alias_of: impl FnMut(&str, &Value) -> String) -> Value {
        let plan = &self.plan;
        let mut spec = self.bare_spec("closed");
        let Replacement { prefix, path, .. } = self.replacement.clone().unwrap_or_default();
        plan.blocks
            .iter()
            .for_each(|(name, block)| spec[name] = block.clone());
        spec["plugins"] = (!plan.guards.is_empty())
            .then(|| json!({"items": plan.guards}))
            .into();
        if plan.answers_itself() {
            FOR_BACKENDS
                .iter()
                .chain(&["upstream"])
                .for_each(|name| spec[name] = Value::Null);
            spec["headers"] = spec["headers"]
                .get("response")
                .map(|changes| json!({"response": changes}))
                .into();
            if let Some((redirect, prefix)) = spec.get_mut("redirect").zip(prefix) {
                redirect["replacePrefix"] = prefix.into();
            }
            return without_nulls(spec);
        }
        // The gateway tells the backend of a replaced prefix. The source controller did so only where the plan says.
        let request = &spec["headers"]["request"];
        if prefix.is_some()
            && !self.place.prefix.is_root()
            && !request.to_string().contains("X-Forwarded-Prefix")
        {
            let removed = crate::compiler::validate::list(&request["remove"])
                .iter()
                .cloned();
            spec["headers"]["request"]["remove"] =
                removed.chain(["X-Forwarded-Prefix".into()]).collect();
        }
        spec["replacePrefix"] = prefix.into();
        spec["replacePath"] = path.into();
        let mut shares = |backends: &[Backend], amount: &str| {
            let mut shares = serde_json::Map::new();
            for Backend { name, share, spec } in backends {
                let total = shares.entry(alias_of(name, spec)).or_insert(0.into());
                *total = total
                    .as_u64()
                    .unwrap_or_default()
                    .saturating_add(*share)
                    .into();
            }
            Vec::from_iter(
                shares
                    .into_iter()
                    .map(|(alias, share)| json!({"upstream": alias, amount: share})),
            )
        };
        match shares(&plan.backends, "weight").as_slice() {
            [] => {}
            [only] => spec["upstream"] = only["upstream"].clone(),
            several => (spec["upstream"], spec["split"]) = (Value::Null, several.into()),
        }
        spec["mirror"] = Some(shares(&plan.mirrors, "percent"))
            .filter(|mirrors| !mirrors.is_empty())
            .into();
        without_nulls(spec)
    }
}

/// A Route that was refused would leave its path to a shorter prefix, guards and all. So a plan loses what is at fault.
pub(super) fn drop_what_is_refused(plan: &mut Plan) {
    for guard in std::mem::take(&mut plan.guards) {
        let name = guard["ref"].as_str().unwrap_or_default();
        match check_builtin(name, &guard["config"]) {
            Ok(_) => plan.guards.push(guard),
            Err(faults) => faults.iter().for_each(|fault| {
                plan.lose_here(
                    Loss::Guard,
                    format!("the guard {name} cannot be bound: {fault}"),
                )
            }),
        }
    }
    let unfit = plan
        .backends
        .iter()
        .chain(&plan.mirrors)
        .flat_map(|backend| faults(Kind::Upstream, &backend.spec));
    for fault in unfit.collect::<Vec<_>>() {
        (plan.backends, plan.mirrors) = Default::default();
        plan.lose_here(
            Loss::Behaviour,
            format!("its backend cannot be written as an Upstream: {fault}"),
        );
    }
    let place = plan
        .coverage
        .core
        .clone()
        .unwrap_or_else(|| PathMatch::below(plan.coverage.anchor.clone()));
    let mut aliases = 0..;
    let spec = Draft::new(Arc::new(plan.clone()), place, 0)
        .spec(|_, _| format!("a{}", aliases.next().unwrap_or(0)));
    for fault in faults(Kind::Route, &spec) {
        let loss = drop_field(plan, &fault.field);
        plan.lose_here(loss, format!("a Route cannot say this: {fault}"));
    }
}

fn drop_field(plan: &mut Plan, field: &str) -> Loss {
    let block = field.split(['.', '[']).nth(1).unwrap_or_default();
    if let Some((side, name)) = field
        .strip_prefix("spec.headers.")
        .and_then(|rest| rest.split_once(".set."))
    {
        let set = plan
            .blocks
            .get_mut("headers")
            .and_then(|both| both.get_mut(side)?.get_mut("set")?.as_object_mut());
        set.map(|set| set.remove(name));
        // A backend that expects the header must not get the client's in its place.
        if side == "request" && changeable_header(name).is_ok() {
            plan.change_header(side, name, "");
        }
        return Loss::Detail;
    }
    plan.blocks.remove(block);
    match block {
        "cors" | "timeout" | "affinity" | "retry" => return Loss::Detail,
        "tls" if field.contains("clientCA") => plan.client_ca = None,
        "tls" => {
            plan.certificate = None;
            return Loss::Detail;
        }
        "match" => plan.conditions.clear(),
        "plugins" => plan.guards.clear(),
        "rateLimit" | "maxRequestBody" | "headers" => {}
        _ => {
            plan.rewrite = super::rewrite::Rewrite::Keep;
            plan.mirrors = Vec::new();
            plan.backends.truncate(1);
            return Loss::Behaviour;
        }
    }
    if block == "match" && !plan.is_guarded() {
        Loss::Behaviour
    } else {
        Loss::Guard
    }
}

fn faults(kind: Kind, spec: &Value) -> Vec<Fault> {
    validate(&ObjectKey::new(kind, "any", "any"), spec)
        .err()
        .unwrap_or_default()
}
