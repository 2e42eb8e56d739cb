//! Turns a translation into manifests that the operator accepts, and opens nothing that was guarded.

use std::collections::{HashMap, HashSet};

use serde_json::{Value, json};

use super::original::Original;
use super::print;
use crate::api::{GROUP, RouteSpec, UpstreamSpec, VERSION};
use crate::compiler::Settings;
use crate::compiler::translate::{Backend, Draft, Loss, Note, Source, Translation};
use crate::model::{Host, Kind, Name, ObjectKey, to_json};
use crate::offline::manifests::{Finding, ObjectSet, Severity};

/// Of one Route.
const MAX_HOSTS: usize = 64;

/// A Route that is yet to be named.
struct Wanted<'a> {
    draft: &'a Draft,
    /// It only responds with 503.
    is_closed: bool,
    spec: RouteSpec,
    hosts: Vec<&'a Host>,
}

/// `originals` are oldest first.
pub fn objects(
    translation: &Translation,
    originals: &[&Original],
    existing: ObjectSet,
    settings: &Settings,
    findings: &mut Vec<Finding>,
) -> Vec<Value> {
    let original = |source: &Source| originals[source.seniority];
    findings.extend(
        translation
            .notes
            .iter()
            .map(|(source, note)| finding(original(source), note, None)),
    );
    let mut written = Written {
        existing,
        ..Written::default()
    };
    let mut sources = HashMap::new();
    for Wanted {
        draft,
        is_closed,
        mut spec,
        hosts,
    } in routes(&translation.drafts, &mut written, &mut sources)
    {
        let plan = &draft.plan;
        let path = draft.place.prefix.as_str();
        let subject = original(plan.subject());
        let owner = &plan.subject().name;
        let path = Some(path)
            .filter(|path| !owner.ends_with(path.trim_start_matches('/')))
            .unwrap_or_default();
        let name = format!("{owner}{path}{}", if is_closed { "-closed" } else { "" });
        spec.hosts = Some(hosts.iter().map(ToString::to_string).collect());
        let spec = print::route(&spec, draft);
        let route = written.add(Kind::Route, &plan.source.namespace, &name, spec);
        if is_closed {
            let message = format!(
                "{route} answers 503, so that no other route takes these requests; delete it once a Route with their guard does"
            );
            findings.push(subject.finding(Severity::Warning, "Closed", &plan.field, &message));
        } else {
            findings.extend(
                draft
                    .notes()
                    .map(|note| finding(subject, &note, Some(&route))),
            );
        }
        sources.insert(route, draft);
    }
    for (key, verdict) in written.existing.compile(settings).verdicts {
        let Some(Draft { plan, .. }) = sources.get(&key) else {
            continue;
        };
        findings.extend(
            verdict
                .refused
                .iter()
                .chain(&verdict.unresolved)
                .map(|problem| {
                    let message = format!("it becomes {key}, with {}", problem.fault);
                    original(plan.subject()).finding(
                        Severity::Error,
                        problem.reason,
                        &plan.field,
                        &message,
                    )
                }),
        );
    }
    written.objects
}

/// Writes the Upstreams, and gives the Routes. Drafts of one rule that differ only in their host share a Route.
fn routes<'a>(
    drafts: &'a [Draft],
    written: &mut Written,
    sources: &mut HashMap<ObjectKey, &'a Draft>,
) -> Vec<Wanted<'a>> {
    let mut routes = Vec::<Wanted<'_>>::new();
    let mut places = HashMap::new();
    let served: HashSet<_> = drafts
        .iter()
        .filter(|it| it.is_served())
        .map(|it| it.plan.host.as_str())
        .collect();
    for draft in drafts {
        let plan = &draft.plan;
        let mut specs = Vec::new();
        let mut alias_of = |name: &str, spec: &UpstreamSpec| {
            let key = written.upstream(&plan.source.namespace, name, spec);
            sources.entry(key.clone()).or_insert(draft);
            key.name.to_string()
        };
        if draft.is_served() {
            specs.push((false, draft.spec(|it| alias_of(&it.name, &it.spec()))));
        } else {
            if plan.closed_for.is_none() && !draft.is_supplement() {
                let mut spec = draft.spec(|it| alias_of(&it.name, &it.spec()));
                if plan.backends.is_empty() && spec.upstream.is_some() {
                    spec.upstream = Some(alias_of("closed", &closed_upstream()));
                }
                spec.enabled = false;
                specs.push((false, spec));
            }
            // A disabled Route is left out of matching, so its requests would go to a shorter prefix or a wildcard host.
            let wildcard = Host::wildcard_over(plan.host.as_str());
            if served.contains(plan.host.as_str())
                || wildcard.is_some_and(|it| served.contains(it.as_str()))
            {
                specs.push((
                    true,
                    draft.closed_spec(alias_of("closed", &closed_upstream())),
                ));
            }
        }
        for (is_closed, mut spec) in specs {
            spec.hosts = None;
            let notes: Vec<_> = draft.notes().map(|note| note.message).collect();
            let place = places
                .entry((
                    plan.subject(),
                    &plan.source.namespace,
                    to_json(&spec),
                    notes,
                ))
                .or_insert(routes.len());
            match routes
                .get_mut(*place)
                .filter(|route| route.hosts.len() < MAX_HOSTS)
            {
                Some(route) if route.hosts.contains(&&plan.host) => {}
                Some(route) => route.hosts.push(&plan.host),
                None => {
                    *place = routes.len();
                    routes.push(Wanted {
                        draft,
                        is_closed,
                        spec,
                        hosts: vec![&plan.host],
                    });
                }
            }
        }
    }
    routes
}

/// A Route that leads to it responds with 503.
fn closed_upstream() -> UpstreamSpec {
    let nowhere = Backend::url("closed".into(), "http://closed.invalid".into());
    UpstreamSpec {
        enabled: false,
        ..nowhere.spec()
    }
}

fn finding(
    original: &Original,
    Note {
        loss,
        field,
        message,
    }: &Note,
    route: Option<&ObjectKey>,
) -> Finding {
    match (loss, route) {
        (Loss::Ignored, _) => original.finding(Severity::Warning, "Ignored", field, message),
        (Loss::Detail, _) => original.finding(Severity::Warning, "Differs", field, message),
        (_, Some(route)) => original.finding(
            Severity::Error,
            "Disabled",
            field,
            &format!("{message} ({route} is written disabled)"),
        ),
        (Loss::Conflict, None) => original.finding(Severity::Error, "Conflict", field, message),
        (_, None) => original.left_out(field, message),
    }
}

#[derive(Default)]
struct Written {
    objects: Vec<Value>,
    existing: ObjectSet,
    taken: HashSet<ObjectKey>,
    /// The last number that made each name unique.
    numbers: HashMap<ObjectKey, usize>,
    /// By namespace and spec.
    upstreams: HashMap<(Name, String), ObjectKey>,
}

impl Written {
    fn upstream(&mut self, namespace: &Name, name: &str, spec: &UpstreamSpec) -> ObjectKey {
        let spec = print::upstream(spec);
        let same = (namespace.clone(), spec.to_string());
        let known = self.upstreams.get(&same).cloned();
        let key = known.unwrap_or_else(|| self.add(Kind::Upstream, namespace, name, spec));
        self.upstreams.entry(same).or_insert(key).clone()
    }

    /// The object gets a valid and unused name that is like `name`.
    fn add(&mut self, kind: Kind, namespace: &str, name: &str, spec: Value) -> ObjectKey {
        let lower: String = name.to_lowercase().chars().take(200).collect();
        let words: Vec<_> = lower
            .split(|c: char| !c.is_ascii_alphanumeric())
            .filter(|word| !word.is_empty())
            .collect();
        let name = if words.is_empty() {
            "imported".into()
        } else {
            words.join("-")
        };
        let mut key = ObjectKey::new(kind, namespace, &name);
        let number = self.numbers.entry(key.clone()).or_insert(1);
        while !self.taken.insert(key.clone()) {
            *number += 1;
            key.name = format!("{name}-{number}").into();
        }
        let metadata = json!({"name": key.name, "namespace": namespace});
        let object = json!({"apiVersion": format!("{GROUP}/{VERSION}"), "kind": kind, "metadata": metadata, "spec": spec});
        self.existing.add(key.clone(), &object);
        self.objects.push(object);
        key
    }
}
