//! Translates the served Ingresses, each namespace apart so that none affects another's paths.

mod classes;
mod translated;
mod translation;
mod version;

pub use classes::USUAL_CLASS;

pub(super) use translation::Translation;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use super::lookups::Lookup;
use super::translate::{self, Context, Neighbours, Served, Source};
use super::validate::Checked;
use super::{Grants, Input, Object, Report, Resolver, panics};
use crate::model::{Cost, Kind, Name, ObjectKey};
use classes::Classes;
use translated::Translated;
use translation::{ClusterLookups, Failure, Request};

/// About 3,000 plain paths. Every tenant's change waits for the translation.
const MAX_INGRESS_BYTES: usize = 2 << 20;

#[derive(Default)]
pub(super) struct Translations {
    pub by_namespace: HashMap<Name, Arc<Translation>>,
    /// The namespaces whose earlier translations did not hold.
    pub made: BTreeSet<Name>,
}

impl Translations {
    /// `None` unless it is an Ingress that is ours to serve.
    pub fn of(&self, key: &ObjectKey) -> Option<&Translated> {
        self.by_namespace.get(&key.namespace)?.ingresses.get(key)
    }

    /// The message of the panic that left the Ingress without a translation.
    pub fn failure(&self, key: &ObjectKey) -> Option<&str> {
        let failure = self.by_namespace.get(&key.namespace)?.failure.as_ref()?;
        failure.ingresses.contains(key).then_some(&failure.cause)
    }
}

impl Translated {
    pub(super) fn report(&self) -> Report {
        Report::Ingress {
            is_own: self.is_own,
            gateway: self.gateway.clone(),
        }
    }
}

/// An Ingress that is ours to serve.
struct Ours<'a> {
    key: &'a ObjectKey,
    served: Served<'a>,
    gateway: Option<ObjectKey>,
}

/// `earlier` gives a namespace's last translation, and `changed` what has changed since.
pub(super) fn translate<'n, 'e>(
    resolver: &Resolver<'_>,
    grants: &Grants,
    namespaces: impl Iterator<Item = &'n Name>,
    earlier: impl Fn(&Name) -> Option<&'e Arc<Translation>>,
    changed: &HashSet<Lookup>,
) -> Translations {
    let input = resolver.input;
    let classes = Classes::new(input);
    let mut cluster = ClusterLookups {
        snapshot: input.snapshot,
        tenants: resolver.tenants,
        grants,
        neighbours: Neighbours::default(),
        replies: RefCell::default(),
    };
    let requests: Vec<_> = namespaces
        .filter_map(|namespace| Some((namespace, request(resolver, namespace)?)))
        .collect();
    // Namespaces that may serve a common host are always compiled together.
    let mut neighbours = Neighbours::default();
    for (namespace, request) in &requests {
        let taken_over = ours(&classes, request)
            .map(|it| it.served)
            .filter(|served| !served.is_own);
        neighbours.extend(&Neighbours::of(
            &Vec::from_iter(taken_over),
            &context(input, &cluster, request),
        ));
        cluster.record(Lookup::IngressClasses);
        record(input, namespace, &cluster.replies.take().named);
    }
    cluster.neighbours = neighbours;

    let mut translations = Translations::default();
    for (namespace, request) in requests {
        let kept =
            earlier(namespace).filter(|earlier| earlier.holds_for(&request, &cluster, changed));
        let translation = kept.cloned().unwrap_or_else(|| {
            translations.made.insert(namespace.clone());
            Arc::new(translate_namespace(input, &classes, &cluster, request))
        });
        record(input, namespace, &translation.replies.named);
        translations
            .by_namespace
            .insert(namespace.clone(), translation);
    }
    translations
}

fn record(input: &Input<'_>, namespace: &Name, lookups: &HashSet<Lookup>) {
    input.lookups.read_for(namespace);
    for lookup in lookups {
        input.lookups.record(lookup.clone());
    }
}

/// `None` if the namespace has no Ingress.
fn request(resolver: &Resolver<'_>, namespace: &Name) -> Option<Request> {
    let input = resolver.input;
    let mut objects: Vec<_> = input
        .snapshot
        .in_namespace(Kind::Ingress, namespace)
        .cloned()
        .collect();
    if objects.is_empty() {
        return None;
    }
    objects.sort_by(|a, b| a.seniority().cmp(&b.seniority()));
    let is_held = |object: &Object| {
        input.is_unchanged(object)
            && input
                .last_accepted(object)
                .is_some_and(|last| !last.hosts.is_empty())
    };
    let held = objects
        .iter()
        .filter(|object| is_held(object))
        .map(|object| object.key.clone())
        .collect();
    let budget = resolver
        .budgets
        .translation_limit(namespace)
        .unwrap_or(Cost::of_rules(u64::MAX));
    Some(Request {
        objects,
        held,
        budget,
    })
}

/// Oldest first. A source's seniority is its place among the request's objects.
fn ours<'a>(classes: &'a Classes<'a>, request: &'a Request) -> impl Iterator<Item = Ours<'a>> {
    request
        .objects
        .iter()
        .enumerate()
        .filter_map(|(seniority, object)| {
            let Ok(Checked::Ingress(ingress)) = &object.checked else {
                return None;
            };
            let key = &object.key;
            let source = Source {
                seniority,
                kind: "Ingress",
                namespace: key.namespace.clone(),
                name: key.name.clone(),
            };
            let (mut served, gateway) = classes.serve(source, ingress)?;
            served.is_held = request.held.contains(key);
            Some(Ours {
                key,
                served,
                gateway,
            })
        })
}

fn context<'a>(
    input: &'a Input<'a>,
    lookups: &'a dyn translate::Lookups,
    request: &Request,
) -> Context<'a> {
    let settings = &input.settings.ingress;
    Context {
        lookups,
        traefik_namespaces: settings.traefik_namespaces.as_deref(),
        allows_cross_namespace: input.settings.destinations.allow_cross_namespace,
        catch_all_namespaces: &settings.catch_all_namespaces,
        passes_tls: settings.passes_tls,
        trusts_proxies: settings.trusts_proxies,
        keeps_underscores: input.settings.kept_headers.keeps_all(),
        default_certificate: input.settings.default_certificate.as_ref(),
        max_bytes: MAX_INGRESS_BYTES,
        max_cost: request.budget,
    }
}

/// After a panic, the Ingresses that are served as they are get another try without the rest.
fn translate_namespace(
    input: &Input<'_>,
    classes: &Classes<'_>,
    cluster: &ClusterLookups<'_>,
    request: Request,
) -> Translation {
    cluster.record(Lookup::IngressClasses);
    let context = context(input, cluster, &request);
    let attempt = |is_wanted: &dyn Fn(&Ours<'_>) -> bool| {
        panics::catch(|| {
            translate_all(
                ours(classes, &request).filter(is_wanted),
                &request,
                &context,
            )
        })
    };
    let mut failure = None;
    let ingresses = attempt(&|_| true).unwrap_or_else(|cause| {
        let mut ingresses = attempt(&|it| it.served.is_held).unwrap_or_default();
        let mut failed = HashSet::new();
        for it in ours(classes, &request) {
            if !ingresses.contains_key(it.key) {
                ingresses.insert(it.key.clone(), untranslated(&it));
                failed.insert(it.key.clone());
            }
        }
        failure = Some(Failure {
            cause,
            ingresses: failed,
        });
        ingresses
    });
    let is_whole = failure.is_none() && ingresses.values().all(|it| !it.met_the_budget);
    Translation {
        ingresses,
        failure,
        is_whole,
        request,
        replies: cluster.replies.take(),
    }
}

fn untranslated(ours: &Ours<'_>) -> Translated {
    Translated {
        is_own: ours.served.is_own,
        gateway: ours.gateway.clone(),
        ..Translated::default()
    }
}

/// Those on one Gateway are laid out together.
fn translate_all<'a>(
    all: impl Iterator<Item = Ours<'a>>,
    request: &Request,
    context: &Context<'_>,
) -> HashMap<ObjectKey, Translated> {
    let mut found = HashMap::new();
    let mut by_gateway: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for ours in all {
        #[cfg(test)]
        panics::in_tests("translation", ours.key);
        found.insert(ours.key.clone(), untranslated(&ours));
        by_gateway
            .entry(ours.gateway)
            .or_default()
            .push(ours.served);
    }
    let key_of = |source: &Source| request.objects[source.seniority].key.clone();
    for group in by_gateway.values() {
        let translate::Translation {
            drafts,
            notes,
            unread,
            is_whole,
        } = translate::translate(group, &[], context);
        for served in group {
            found
                .entry(key_of(&served.source))
                .or_default()
                .met_the_budget = !is_whole;
        }
        for unread in unread {
            found.entry(key_of(&unread.source)).or_default().closed = unread.closed;
        }
        for draft in drafts {
            found
                .entry(key_of(&draft.plan.source))
                .or_default()
                .drafts
                .push(draft);
        }
        for (source, note) in notes {
            found.entry(key_of(&source)).or_default().notes.push(note);
        }
    }
    found
}
