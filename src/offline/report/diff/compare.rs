//! Says how what happens to the same requests differs.

use std::collections::{BTreeMap, BTreeSet};

use super::effects::{AlertReason, Effects};
use crate::model::{Action, Entry, Forward, HeaderChanges, Host, Name, ObjectKey};
use crate::model::{BoundPlugin, Filters, Protocols, ReplyKind, Route, Rule, Table};
use crate::model::{DEFAULT_IDLE_TIMEOUT_MS, FilterKind};
use crate::offline::report::hidden::Reader;
use crate::offline::report::place::own_host;
use crate::offline::report::plugins::{self, Fate};
use crate::offline::report::{Visible, describe};

pub struct Comparison<'a> {
    pub old: &'a Table,
    pub new: &'a Table,
    pub visible: Visible<'a>,
    pub effects: Effects,
}

/// The route that takes some requests, and what it does with them.
#[derive(Clone)]
pub struct Served<'a> {
    pub key: &'a ObjectKey,
    pub route: &'a Route,
    pub protocols: Protocols,
    pub action: Action,
    /// For an action that has no target to hold it.
    pub response: Option<&'a Filters>,
}

impl Served<'_> {
    fn plugins(&self) -> &[BoundPlugin] {
        self.action.chain().map_or(&[], |chain| &chain.plugins)
    }

    fn is_open(&self) -> bool {
        matches!(self.action, Action::Forward(_) | Action::Reply(_))
    }

    fn response(&self) -> Option<&Filters> {
        match self.action.forward() {
            Some(forward) => Some(forward.filters()),
            None if self.is_open() => self.response,
            None => None,
        }
    }

    /// Each of its legs, after the leg of `before` that had the same Upstream, or else the first.
    fn paired_with<'b>(&self, before: &Served<'b>) -> Vec<(Served<'b>, Self)> {
        let upstream = |leg: &Action| leg.forward().map(|forward| forward.upstream.clone());
        let pairs = self.action.legs().filter_map(|leg| {
            let was = before
                .action
                .legs()
                .min_by_key(|was| (upstream(was) != upstream(leg), outcome(was) != outcome(leg)))?;
            Some((
                Served {
                    action: was.clone(),
                    ..before.clone()
                },
                Self {
                    action: leg.clone(),
                    ..self.clone()
                },
            ))
        });
        pairs.collect()
    }
}

impl Comparison<'_> {
    pub fn owners(&mut self, host: &Host, before: &[Rule], after: &[Rule]) {
        // A name under the reader's wildcard may be one that only another tenant knows.
        let own = before
            .iter()
            .chain(after)
            .filter(|rule| (self.visible)(&rule.owner.namespace));
        let known = own
            .map(|rule| own_host(&rule.route, host.as_str()))
            .min_by_key(|known| known != host);
        let Some(known) = known else { return };
        let place = if known == *host {
            host.to_string()
        } else {
            format!("a host under {known}")
        };
        let is_shared = before
            .iter()
            .chain(after)
            .all(|rule| rule.owner.kind.is_gateway_api());
        let [before, after]: [BTreeSet<&Name>; 2] = [before, after].map(|rules| {
            rules
                .iter()
                .filter(|rule| !rule.stands_in())
                .map(|rule| &rule.owner.namespace)
                .collect()
        });
        // A Gateway's listeners let namespaces share hosts.
        if before.is_empty() || is_shared || after.is_subset(&before) {
            return;
        }
        let [before, after] = [before, after].map(|namespaces| {
            describe::some_of(namespaces.into_iter().map(|name| {
                if (self.visible)(name) {
                    &**name
                } else {
                    "another namespace"
                }
            }))
        });
        let alert = (
            AlertReason::HostOwnerChanged,
            None,
            format!("belongs to {after} (was {before})"),
        );
        self.effects.alerts.entry(alert).or_default().insert(place);
    }

    /// `caller` is the calling namespace, for egress.
    pub fn requests(
        &mut self,
        caller: Option<&Name>,
        before: Option<Served<'_>>,
        after: Option<Served<'_>>,
    ) {
        let mut details: Vec<(&ObjectKey, String)> = Vec::new();
        let is_egress = caller.is_some();
        match (&before, &after) {
            (Some(before), Some(after)) if before.key == after.key => {
                let [was, is] = [before, after].map(|served| outcome(&served.action));
                if was != is {
                    details.push((after.key, format!("{is} (until now it {was})")));
                }
                let legs = after.paired_with(before);
                let sentences = legs
                    .iter()
                    .flat_map(|(before, after)| self.differences(before, after));
                details.extend(sentences.map(|sentence| (after.key, sentence)));
            }
            (Some(before), Some(after)) => {
                let [was, is] =
                    [before.key, after.key].map(|key| describe::object(key, self.visible));
                details.push((before.key, format!("gives requests up to {is}")));
                details.push((after.key, format!("takes requests from {was}")));
            }
            (Some(before), None) if is_egress || !self.new.entries().contains_key(before.key) => {
                details.push((before.key, "requests that it took get 404".into()));
            }
            (None, Some(after)) if is_egress && self.old.entries().contains_key(after.key) => {
                details.push((after.key, "takes requests that got 404".into()));
            }
            _ => {}
        }
        // Another project's object has many routes, of which this one may be new.
        let is_new = |after: &&Served<'_>| {
            let known = self.old.entries().get(after.key).map(Entry::routes);
            known.is_none_or(|known| {
                !after.key.kind.is_own()
                    && known
                        .iter()
                        .all(|it| it.matcher.path != after.route.matcher.path)
            })
        };
        if let Some(after) = after.as_ref().filter(is_new) {
            details.push((after.key, outcome(&after.action)));
            let steps = after
                .action
                .legs()
                .filter_map(Action::chain)
                .flat_map(|chain| &chain.plugins);
            details.extend(steps.map(|step| (after.key, format!("has {}", self.plugin(step)))));
            let forwards = after.action.legs().filter_map(Action::forward);
            let mut settings: Vec<_> = forwards
                .flat_map(|forward| settings(self.reader(self.new), forward))
                .collect();
            if let Some(authority) = &after.route.client_ca {
                settings.push(("client certificates", describe::client_ca(authority)));
            }
            for (label, text) in settings {
                details.push((after.key, format!("{label}: {text}")));
            }
        }
        for (key, mut sentence) in details {
            if let Some(served) = after
                .iter()
                .chain(&before)
                .find(|served| served.key == key && !key.kind.is_own())
            {
                sentence = match key.kind.is_stream() {
                    true => describe::for_streams(&sentence),
                    false => format!("{}: {sentence}", served.route.matcher),
                };
            }
            let callers = self
                .effects
                .details
                .entry(key.clone())
                .or_default()
                .entry(sentence)
                .or_default();
            callers.extend(caller.cloned());
        }
    }

    fn reader<'r>(&'r self, table: &'r Table) -> Reader<'r> {
        Reader {
            table,
            visible: self.visible,
        }
    }

    fn plugin(&self, step: &BoundPlugin) -> String {
        plugins::name(step, self.visible)
    }

    /// Between the two states of one route.
    fn differences(&self, before: &Served<'_>, after: &Served<'_>) -> Vec<String> {
        let mut sentences = Vec::new();
        let [old, new] = [self.old, self.new].map(|table| self.reader(table));
        let aspects = aspects(old, before)
            .into_iter()
            .zip(aspects(new, after))
            .filter(|(was, is)| was != is);
        sentences
            .extend(aspects.map(|((aspect, was), (_, is))| format!("{aspect}: {is} (was {was})")));
        let (Some(was), Some(is)) = (before.response(), after.response()) else {
            return sentences;
        };
        sentences.extend(header_changes(
            "response",
            was.response_headers(),
            is.response_headers(),
        ));
        match (&before.action, &after.action) {
            (Action::Forward(was), Action::Forward(is)) => {
                sentences.extend(setting_changes(&settings(old, was), &settings(new, is)));
                sentences.extend(header_changes(
                    "request",
                    was.filters().request_headers(),
                    is.filters().request_headers(),
                ));
            }
            (Action::Reply(was), Action::Reply(is))
                if was.kind != is.kind && outcome(&before.action) == outcome(&after.action) =>
            {
                sentences.push("answers with another body".into());
            }
            _ => {}
        }
        let fates = plugins::fates(self.old, before.plugins(), self.new, after.plugins());
        sentences.extend(fates.into_iter().map(|fate| match fate {
            Fate::Lost(step) => format!("loses {}", self.plugin(step)),
            Fate::Gained(step) => format!("gains {}", self.plugin(step)),
            Fate::Changed { is, how, .. } => {
                format!("{} {}", self.plugin(is), how.describe(self.visible))
            }
        }));
        let [mut was, mut is]: [Vec<_>; 2] = [before, after].map(|served| {
            served
                .plugins()
                .iter()
                .map(|step| &step.binding.reference)
                .collect()
        });
        let in_order = was == is;
        was.sort();
        is.sort();
        if !in_order && was == is {
            sentences.push("its plugins run in another order".into());
        }
        sentences
    }
}

fn outcome(action: &Action) -> String {
    match action {
        Action::Forward(forward) => {
            format!("goes to {}", describe::endpoints(&forward.backend))
        }
        Action::Split(shares) => Vec::from_iter(
            shares
                .iter()
                .map(|leg| format!("{} for a weight of {}", outcome(&leg.value), leg.weight)),
        )
        .join(", and "),
        Action::Reply(reply) => match &reply.kind {
            ReplyKind::Redirect(redirect) => format!("answers {}", describe::redirect(redirect)),
            ReplyKind::Respond(response) => format!("answers {}", describe::response(response)),
        },
        Action::RedirectToHttps => "is redirected to HTTPS".into(),
        Action::Refuse(refusal) => format!("answers {} {}", refusal.status(), refusal.code()),
    }
}

/// By their labels.
fn settings(reader: Reader<'_>, forward: &Forward) -> BTreeMap<&'static str, String> {
    let settings = reader.settings(forward).into_iter();
    let mut settings: BTreeMap<_, _> = settings
        .map(|setting| (setting.label, setting.text))
        .collect();
    if !forward.mirrors.is_empty() {
        let mirrors = forward.mirrors.iter().map(|mirror| {
            format!(
                "{}% to {}",
                mirror.percent,
                describe::endpoints(&mirror.forward.backend)
            )
        });
        settings.insert("mirror", Vec::from_iter(mirrors).join("; "));
    }
    settings
}

fn setting_changes(before: &BTreeMap<&str, String>, after: &BTreeMap<&str, String>) -> Vec<String> {
    let labels: BTreeSet<_> = before.keys().chain(after.keys()).collect();
    let mut sentences = Vec::new();
    for label in labels {
        let was = before.get(label).map_or("none", String::as_str);
        let is = after.get(label).map_or("none", String::as_str);
        if was != is {
            sentences.push(format!("{label}: {is} (was {was})"));
        }
    }
    sentences
}

/// The aspects that every route has come first, so that they pair up between a refusing and a forwarding route.
fn aspects(reader: Reader<'_>, served: &Served<'_>) -> Vec<(&'static str, String)> {
    let route = served.route;
    let or = |text: Option<String>, otherwise: &str| text.unwrap_or_else(|| otherwise.into());
    let mut aspects = vec![
        ("protocols", describe::protocols(served.protocols).into()),
        (
            "certificate",
            or(
                route
                    .certificate
                    .as_ref()
                    .map(|name| format!("the Secret {name}")),
                "the issuer's",
            ),
        ),
        (
            "client certificates",
            or(route.client_ca.as_deref().map(describe::client_ca), "none"),
        ),
        ("path", describe::rewrite(route)),
        (
            "query parameters",
            or(route.filters.query_allowlist().map(describe::list), "any"),
        ),
    ];
    if let Some(response) = served.response() {
        let limits = served
            .action
            .chain()
            .into_iter()
            .flat_map(|chain| &chain.limits);
        let limits: Vec<_> = limits.map(|held| reader.limit(held)).collect();
        let cors = response.cors().map(|cors| match served.action.forward() {
            Some(forward) => reader.filter(&forward.chain, FilterKind::Cors, describe::cors(cors)),
            None => reader.cors_of_reply(served.key, route, cors),
        });
        aspects.push(("CORS", or(cors, "none")));
        aspects.push((
            "rate limit",
            if limits.is_empty() {
                "none".into()
            } else {
                limits.join("; ")
            },
        ));
    }
    if let Some(forward) = served.action.forward() {
        let backend = &forward.backend;
        let protocol = match backend.endpoints.iter().any(|endpoint| endpoint.h2c) {
            _ if backend.grpc => "gRPC",
            true => "HTTP/2",
            false => "HTTP",
        };
        let keeps_host = backend.endpoints.iter().any(|endpoint| endpoint.keep_host);
        let dialled = reader.backend(forward);
        aspects.extend([
            ("backend protocol", protocol.into()),
            (
                "Host header",
                or(
                    backend.host.as_ref().map(Host::to_string),
                    if keeps_host {
                        "the client's"
                    } else {
                        "the endpoint's"
                    },
                ),
            ),
            ("timeout", or(dialled.timeout, "none")),
            (
                "idle timeout",
                or(
                    dialled.idle_timeout,
                    &describe::duration(DEFAULT_IDLE_TIMEOUT_MS),
                ),
            ),
            ("balance", or(dialled.balance, "the default")),
            ("health check", or(dialled.health_check, "none")),
        ]);
    }
    aspects
}

/// Values are left out: one may be a key.
fn header_changes(side: &str, before: &HeaderChanges, after: &HeaderChanges) -> Vec<String> {
    let names: BTreeSet<&String> = before.keys().chain(after.keys()).collect();
    let sentences = names
        .into_iter()
        .filter(|name| before.get(*name) != after.get(*name))
        .map(|name| match (before.get(name), after.get(name)) {
            (Some(Some(_)), Some(Some(_))) => {
                format!("sets the {side} header {name} to another value")
            }
            (_, Some(Some(_))) => format!("sets the {side} header {name}"),
            (_, Some(None)) => format!("removes the {side} header {name}"),
            (_, None) => format!("leaves the {side} header {name} alone"),
        });
    sentences.collect()
}
