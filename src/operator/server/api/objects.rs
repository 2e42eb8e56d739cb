//! The cluster's objects.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::operation::{ApiResult, Call, Data, Nothing};
use super::search::{Search, Wanted};
use crate::api::{ConditionType, Verification};
use crate::compiler::{Object, validate::Checked};
use crate::model::{Kind, Name, ObjectKey, Table};
use crate::operator::server::{caller::Caller, failure::Failure, keys::Role};
use crate::operator::view::{Observed, Rollback, View};

const SHORT_NAMES: [(&str, Kind); 10] = [
    ("pmtenant", Kind::Tenant),
    ("pmdomain", Kind::Domain),
    ("pmplugin", Kind::Plugin),
    ("pmup", Kind::Upstream),
    ("pmpolicy", Kind::TrafficPolicy),
    ("pmroute", Kind::Route),
    ("pmsdm", Kind::ServiceDomainMapping),
    ("pmeb", Kind::EnvironmentBackend),
    ("ing", Kind::Ingress),
    ("btlspolicy", Kind::BackendTLSPolicy),
];

#[derive(Serialize, JsonSchema)]
pub struct Me {
    name: String,
    role: Role,
    tenant: Option<Name>,
}

pub async fn me(call: Call<Nothing>) -> ApiResult<Me> {
    let key = &call.caller.key;
    Ok(Me {
        name: key.name.clone(),
        role: key.role,
        tenant: key.tenant.clone(),
    }
    .into())
}

/// An object's name. A Tenant's namespace is the one that it describes.
#[derive(Serialize, JsonSchema)]
pub struct Named {
    pub kind: &'static str,
    pub namespace: Name,
    pub name: Name,
}

impl From<&ObjectKey> for Named {
    fn from(key: &ObjectKey) -> Self {
        Self {
            kind: key.kind.as_str(),
            namespace: key.namespace.clone(),
            name: key.name.clone(),
        }
    }
}

/// An object and its Ready condition.
#[derive(Serialize, JsonSchema)]
pub struct Health {
    #[serde(flatten)]
    pub object: Named,
    pub ready: bool,
    /// Whether it needs a person.
    pub stalled: bool,
    /// Why it serves nothing although it is ready: it is disabled, or its Upstream is.
    pub disabled: Option<String>,
    /// Deleted, for a route that only a hold keeps. Held, if the draft has it otherwise than it is served.
    pub reason: String,
    pub message: String,
}

impl Health {
    pub fn of(key: &ObjectKey, caller: &Caller) -> Self {
        let observed = caller.view.observed.get(key);
        let (reason, message) =
            match observed.map(|observed| observed.status.condition(ConditionType::Ready)) {
                None if caller.view.rollbacks.in_force.contains_key(key) => (
                    Rollback::REASON,
                    "It is deleted, and served until its rollback ends.",
                ),
                None => ("Deleted", "It is served until its deletion is published."),
                Some(Some(ready)) if observed.is_some_and(|observed| is_current(observed)) => {
                    (&*ready.reason, &*ready.message)
                }
                Some(_) => (
                    "Pending",
                    "The operator has not reported on this generation yet.",
                ),
            };
        let health = Self {
            object: key.into(),
            ready: observed.is_some_and(|observed| is(observed, ConditionType::Ready)),
            stalled: observed.is_some_and(|observed| is(observed, ConditionType::Stalled)),
            disabled: observed
                .and_then(|observed| disabled(&observed.object, caller.view.served())),
            reason: reason.into(),
            message: message.into(),
        };
        if observed.is_some() && caller.view.awaits_draft(key) {
            health.beside_served(key, &caller.view)
        } else {
            health
        }
    }

    /// An object's status is about the draft.
    fn beside_served(self, key: &ObjectKey, view: &View) -> Self {
        let fault = view.served_fault(key);
        let served = match fault {
            Some(refusal) => format!(
                "What is served responds with {} {}.",
                refusal.status(),
                refusal.code()
            ),
            None if view.served().entries().contains_key(key) => {
                "It is served as it was before the draft.".into()
            }
            None => "It is not served.".into(),
        };
        let draft = match self.reason.as_str() {
            "Held" | "Ready" | "Pending" => "A change waits in the draft.".into(),
            reason => format!("In the draft it is {reason}: {}", self.message),
        };
        Self {
            ready: false,
            stalled: self.stalled || fault.is_some(),
            reason: "Held".into(),
            message: format!("{served} {draft}"),
            ..self
        }
    }
}

fn disabled(object: &Object, served: &Table) -> Option<String> {
    let key = &object.key;
    let entry = served.entries().get(key);
    if let (Ok(Checked::Route(checked)), None) = (&object.checked, entry) {
        return (!checked.enabled)
            .then(|| "It has enabled: false, so it takes no requests.".into());
    }
    let entry = entry.filter(|_| key.kind.is_own())?;
    if entry.upstreams().iter().any(|upstream| upstream.disabled) {
        return Some("It has enabled: false, so the requests for it get 503.".into());
    }
    let mut aliases = entry
        .routes()
        .iter()
        .flat_map(|route| route.destination.aliases());
    let alias = aliases.find(|alias| served.resolve(&key.namespace, alias).disabled)?;
    Some(format!(
        "The Upstream {alias} is disabled, so the requests for it get 503."
    ))
}

fn is_current(observed: &Observed) -> bool {
    observed.status.observed_generation == observed.object.generation
}

pub fn is(observed: &Observed, condition: ConditionType) -> bool {
    is_current(observed) && observed.status.is_true(condition)
}

pub fn visible(caller: &Caller) -> impl Iterator<Item = (&ObjectKey, &Observed)> {
    let seen = caller
        .view
        .observed
        .iter()
        .filter(|(key, _)| caller.scope.has(&key.namespace));
    seen.map(|(key, observed)| (key, &**observed))
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ObjectFilter {
    /// Such as Route.
    pub kind: Option<String>,
    pub namespace: Option<String>,
    pub ready: Option<bool>,
    /// One of spec.tags.
    pub tag: Option<String>,
    /// Text in NAMESPACE/NAME or in a host of the spec, or a URL.
    pub q: Option<String>,
}

pub async fn list(
    Call {
        caller,
        input,
        window,
        ..
    }: Call<ObjectFilter>,
) -> ApiResult<Vec<Health>> {
    let kind = input.kind.as_deref().map(kind).transpose()?;
    let wanted = Wanted::new(input.q.as_deref());
    let chosen = visible(&caller).filter(|(key, observed)| {
        kind.is_none_or(|kind| kind == key.kind)
            && input
                .namespace
                .as_ref()
                .is_none_or(|namespace| **namespace == *key.namespace)
            && input
                .ready
                .is_none_or(|ready| ready == is(observed, ConditionType::Ready))
            && wanted.finds(&observed.object)
            && input
                .tag
                .as_ref()
                .is_none_or(|tag| has_tag(&observed.object, tag))
    });
    Ok(Data::cut(chosen, window, |(key, _)| {
        Health::of(key, &caller)
    }))
}

fn has_tag(object: &Object, tag: &str) -> bool {
    object.spec.contains("\"tags\"")
        && spec(object)["tags"]
            .as_array()
            .is_some_and(|tags| tags.contains(&json!(tag)))
}

fn spec(object: &Object) -> Value {
    serde_json::from_str(&object.spec).unwrap_or_default()
}

/// By any name that kubectl takes for it.
pub fn kind(text: &str) -> Result<Kind, Failure> {
    let name = text
        .split('.')
        .next()
        .unwrap_or_default()
        .to_ascii_lowercase();
    let is_meant = |kind: &Kind| {
        kind.as_str().eq_ignore_ascii_case(&name)
            || kind.plural() == name
            || SHORT_NAMES.contains(&(&name, *kind))
    };
    let kinds = Kind::ALL.map(Kind::as_str).join(", ");
    Kind::ALL
        .into_iter()
        .find(is_meant)
        .ok_or_else(|| Failure::bad_request(format!("{text:?} is none of {kinds}")))
}

#[derive(Serialize, JsonSchema)]
pub struct WholeObject {
    #[serde(flatten)]
    pub health: Health,
    pub uid: Name,
    pub generation: i64,
    pub spec: Value,
    /// As in the cluster.
    pub status: Map<String, Value>,
    pub accepted_generation: Option<i64>,
    /// The last accepted spec, if it is not the current one.
    pub accepted_spec: Option<Value>,
}

/// What a path's kind, namespace and name stand for, if the caller may see it. It need not exist.
pub fn key_in(caller: &Caller, path: &[String]) -> Result<ObjectKey, Failure> {
    let [kind_name, namespace, name] = path else {
        return Err(Failure::not_found("object"));
    };
    let key = ObjectKey::new(kind(kind_name)?, namespace, name);
    if caller.scope.has(&key.namespace) {
        Ok(key)
    } else {
        Err(Failure::not_found("object"))
    }
}

pub fn find<'a>(caller: &'a Caller, path: &[String]) -> Result<&'a Observed, Failure> {
    let observed = caller.view.observed.get(&key_in(caller, path)?);
    observed
        .map(|observed| &**observed)
        .ok_or_else(|| Failure::not_found("object"))
}

pub async fn get(Call { caller, path, .. }: Call<Nothing>) -> ApiResult<WholeObject> {
    let Observed {
        object,
        status,
        detail,
        ..
    } = find(&caller, &path)?;
    let key = object.key.clone();
    let accepted = caller
        .view
        .compiled
        .memory
        .get(&key)
        .map(|accepted| &accepted.object);
    let mut whole_status = detail
        .as_ref()
        .map(|detail| detail.status.clone())
        .unwrap_or_default();
    whole_status.extend(json!(status).as_object().cloned().unwrap_or_default());
    let whole = WholeObject {
        health: Health::of(&key, &caller),
        uid: object.uid.clone(),
        generation: object.generation,
        spec: spec(object),
        status: whole_status,
        accepted_generation: accepted.map(|accepted| accepted.generation),
        accepted_spec: accepted
            .filter(|accepted| accepted.spec != object.spec)
            .map(|accepted| spec(accepted)),
    };
    Ok(whole.into())
}

#[derive(Serialize, JsonSchema)]
pub struct Domain {
    #[serde(flatten)]
    pub health: Health,
    pub domain: String,
    /// As in the Domain's status.
    pub verification: Verification,
}

pub async fn domains(
    Call {
        caller,
        input,
        window,
        ..
    }: Call<Search>,
) -> ApiResult<Vec<Domain>> {
    let wanted = Wanted::new(input.q.as_deref());
    let domains = visible(&caller).filter(|(key, _)| key.kind == Kind::Domain);
    let named = domains.map(|(key, observed)| {
        (
            key,
            observed,
            spec(&observed.object)["domain"]
                .as_str()
                .unwrap_or_default()
                .to_owned(),
        )
    });
    let chosen = named.filter(|(key, _, domain)| wanted.names(key) || wanted.is_on(domain));
    Ok(Data::cut(chosen, window, |(key, observed, domain)| {
        let verification = observed
            .detail
            .as_ref()
            .and_then(|detail| Verification::deserialize(&detail.status).ok());
        Domain {
            health: Health::of(key, &caller),
            domain,
            verification: verification.unwrap_or_default(),
        }
    }))
}
