//! Says how what happens to the same requests differs.

use std::collections::BTreeSet;

use super::{AlertReason, Effects};
use crate::model::{Action, Destination, EGRESS_ROOT, Entry, Forward, HeaderChanges, Host, Name, ObjectKey, Phase};
use crate::model::{ClientCa, Protocols, ReplyKind, ResponsePolicy, Route, Rule, Step, Table};
use crate::report::{Visible, describe};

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
    pub response: Option<&'a ResponsePolicy>,
}

#[derive(Clone, Copy)]
pub enum Place<'a> {
    Host(&'a Host),
    Egress { caller: &'a Name, alias: &'a Name },
}

/// What became of a plugin.
enum Fate {
    Lost,
    Gained,
    /// Completes "the guard NAME ...".
    Changed(&'static str),
}

impl Served<'_> {
    fn steps(&self) -> &[Step] {
        self.action.check().map_or(&[], |check| &check.steps)
    }

    fn is_open(&self) -> bool {
        matches!(self.action, Action::Forward(_) | Action::Reply(_))
    }

    fn response(&self) -> Option<&ResponsePolicy> {
        self.action.forward().map(|forward| &forward.target.response).or(self.response.filter(|_| self.is_open()))
    }

    /// Each of its legs, after the leg of `before` that had the same Upstream, or else the first.
    fn paired_with<'b>(&self, before: &Served<'b>) -> Vec<(Served<'b>, Self)> {
        let upstream = |leg: &Action| leg.forward().map(|forward| forward.upstream.clone());
        let pairs = self.action.legs().filter_map(|leg| {
            let was = before
                .action
                .legs()
                .min_by_key(|was| (upstream(was) != upstream(leg), outcome(was) != outcome(leg)))?;
            Some((Served { action: was.clone(), ..before.clone() }, Self { action: leg.clone(), ..self.clone() }))
        });
        pairs.collect()
    }
}

impl Comparison<'_> {
    pub fn owners(&mut self, host: &Host, before: &[Rule], after: &[Rule]) {
        let is_shared = before.iter().chain(after).all(|rule| rule.owner.kind.is_gateway_api());
        let [before, after]: [BTreeSet<&Name>; 2] =
            [before, after].map(|rules| rules.iter().map(|rule| &rule.owner.namespace).collect());
        // A Gateway's listeners let namespaces share hosts.
        if before.is_empty()
            || is_shared
            || after.is_subset(&before)
            || !before.union(&after).any(|namespace| (self.visible)(namespace))
        {
            return;
        }
        let [before, after] = [before, after].map(|namespaces| {
            describe::some_of(
                namespaces.into_iter().map(|name| if (self.visible)(name) { &**name } else { "another namespace" }),
            )
        });
        let alert = (AlertReason::HostOwnerChanged, None, format!("belongs to {after} (was {before})"));
        self.effects.alerts.entry(alert).or_default().insert(host.to_string());
    }

    /// `served` is a route that is on the host afterwards.
    pub fn client_ca(&mut self, host: &Host, served: &ObjectKey, before: &ClientCa, after: Option<&ClientCa>) {
        let (reason, sentence) = match after {
            None => (AlertReason::GuardLost, "no longer asks for client certificates"),
            Some(after) if after.optional && !before.optional => {
                (AlertReason::GuardLost, "no longer needs a client certificate")
            }
            Some(after) if (&after.namespace, &after.secret) == (&before.namespace, &before.secret) => return,
            Some(_) => (AlertReason::GuardChanged, "takes client certificates from other CAs"),
        };
        if (self.visible)(&served.namespace) {
            self.effects
                .alerts
                .entry((reason, Some(served.clone()), sentence.into()))
                .or_default()
                .insert(host.to_string());
        }
    }

    pub fn requests(&mut self, place: Place<'_>, before: Option<Served<'_>>, after: Option<Served<'_>>) {
        let mut details: Vec<(&ObjectKey, String)> = Vec::new();
        let is_egress = matches!(place, Place::Egress { .. });
        match (&before, &after) {
            (Some(before), Some(after)) if before.key == after.key => {
                let [was, is] = [before, after].map(|served| outcome(&served.action));
                details.extend((was != is).then(|| (after.key, format!("{is} (until now it {was})"))));
                let legs = after.paired_with(before);
                let sentences = legs.iter().flat_map(|(before, after)| self.differences(before, after));
                details.extend(sentences.map(|sentence| (after.key, sentence)));
            }
            (Some(before), Some(after)) => {
                let [was, is] = [before.key, after.key].map(|key| describe::object(key, self.visible));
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
                !after.key.kind.is_own() && known.iter().all(|it| it.matcher.path != after.route.matcher.path)
            })
        };
        if let Some(after) = after.as_ref().filter(is_new) {
            details.push((after.key, outcome(&after.action)));
            let steps = after.action.legs().filter_map(Action::check).flat_map(|check| &check.steps);
            details.extend(steps.map(|step| (after.key, format!("has {}", self.plugin(step)))));
            let settings = after.action.legs().filter_map(Action::forward).flat_map(|forward| extras(forward));
            let settings =
                settings.chain([("client certificates", after.route.client_ca.as_deref().map(describe::client_ca))]);
            details.extend(settings.filter_map(|(aspect, text)| Some((after.key, format!("{aspect}: {}", text?)))));
        }
        for (key, mut sentence) in details {
            if let Some(served) = after.iter().chain(&before).find(|served| served.key == key && !key.kind.is_own()) {
                sentence = format!("{}: {sentence}", served.route.matcher);
            }
            let callers = self.effects.details.entry(key.clone()).or_default().entry(sentence).or_default();
            if let Place::Egress { caller, .. } = place {
                callers.insert(caller.clone());
            }
        }
        if let (Some(before), Some(after)) = (&before, &after) {
            after.paired_with(before).iter().for_each(|(before, after)| self.watch_guards(place, before, after));
        }
    }

    fn watch_guards(&mut self, place: Place<'_>, before: &Served<'_>, after: &Served<'_>) {
        let tenant = if let Place::Egress { caller, .. } = place { caller } else { &before.key.namespace };
        let may_know = (self.visible)(tenant);
        if !after.is_open() || !may_know {
            return;
        }
        let guards = self.fates(before, after).into_iter().filter(|(step, _)| step.binding.phase == Phase::Guard);
        let mut alerts: Vec<_> = guards
            .filter_map(|(step, fate)| match fate {
                Fate::Lost => Some((AlertReason::GuardLost, format!("loses {}", self.plugin(step)))),
                Fate::Changed(how) => Some((AlertReason::GuardChanged, format!("{} {how}", self.plugin(step)))),
                Fate::Gained => None,
            })
            .collect();
        let running = after.steps().iter().filter(|step| step.binding.phase == Phase::Guard).count();
        if !before.is_open() && running < self.declared_guards(tenant, before.route) {
            alerts.push((AlertReason::GuardLost, "was closed, and opens with fewer guards than it named".into()));
        }
        for (reason, mut sentence) in alerts {
            if before.key != after.key {
                sentence.push_str(&format!(", as its requests go to {}", describe::object(after.key, self.visible)));
            }
            let routes = [before.route, after.route];
            let path = routes.map(|route| &route.matcher.path).into_iter().max_by_key(|path| path.length());
            let path = path.map(ToString::to_string).unwrap_or_default();
            let place = match place {
                Place::Host(host) => format!("{host}{path}"),
                Place::Egress { caller, alias } => format!("{EGRESS_ROOT}/{alias}{path} from {caller}"),
            };
            self.effects.alerts.entry((reason, Some(after.key.clone()), sentence)).or_default().insert(place);
        }
    }

    /// A route that refuses runs no plugins, so those that it and its Upstream name are counted.
    fn declared_guards(&self, tenant: &Name, route: &Route) -> usize {
        let upstream = match &route.destination {
            Destination::Alias(alias) => {
                self.old.resolve(tenant, alias).nearest.and_then(|key| self.old.entries().get(&key))
            }
            _ => None,
        };
        let theirs = if let Some(Entry::Upstream(upstream)) = upstream { &upstream.policy.plugins[..] } else { &[] };
        route.policy.plugins.iter().chain(theirs).filter(|binding| binding.phase == Phase::Guard).count()
    }

    fn plugin(&self, step: &Step) -> String {
        let Step { binding, declared_by, .. } = step;
        format!(
            "the {} {} of {}",
            describe::phase(binding.phase),
            binding.reference,
            describe::object(declared_by, self.visible)
        )
    }

    /// Pairs the plugins of the two, equal ones first, and gives those that are not the same.
    fn fates<'s>(&self, before: &'s Served<'_>, after: &'s Served<'_>) -> Vec<(&'s Step, Fate)> {
        let is_same_plugin = |a: &Step, b: &Step| {
            let (a, b) = (&a.binding, &b.binding);
            a.phase == b.phase && (a.reference == b.reference || (a.plugin().is_some() && a.plugin() == b.plugin()))
        };
        let change = |a: &Step, b: &Step| {
            let [was, is] = [(self.old, a), (self.new, b)].map(|(table, step)| table.script(step.binding.plugin()?));
            let other_secrets = !a.binding.secrets.is_empty() && a.declared_by.namespace != b.declared_by.namespace;
            let changes = [
                (was != is, "runs a changed script"),
                (a.binding.config != b.binding.config, "has a changed config"),
                (other_secrets, "reads another namespace's Secrets"),
            ];
            changes.into_iter().find_map(|(holds, how)| holds.then_some(how))
        };
        let mut unpaired: Vec<&Step> = after.steps().iter().collect();
        let mut pair =
            |fits: &dyn Fn(&Step) -> bool| Some(unpaired.remove(unpaired.iter().position(|step| fits(step))?));
        let mut others: Vec<&Step> = before.steps().iter().collect();
        others.retain(|was| pair(&|is| is_same_plugin(was, is) && change(was, is).is_none()).is_none());
        let mut fates: Vec<_> = (others.into_iter())
            .map(|was| match pair(&|is| is_same_plugin(was, is)).and_then(|is| Some((is, change(was, is)?))) {
                Some((is, how)) => (is, Fate::Changed(how)),
                None => (was, Fate::Lost),
            })
            .collect();
        fates.extend(unpaired.into_iter().map(|step| (step, Fate::Gained)));
        fates
    }

    /// Between the two states of one route.
    fn differences(&self, before: &Served<'_>, after: &Served<'_>) -> Vec<String> {
        let mut sentences = Vec::new();
        let aspects = aspects(before).into_iter().zip(aspects(after)).filter(|(was, is)| was != is);
        sentences.extend(aspects.map(|((aspect, was), (_, is))| format!("{aspect}: {is} (was {was})")));
        let (Some(was), Some(is)) = (before.response(), after.response()) else { return sentences };
        sentences.extend(header_changes("response", &was.headers, &is.headers));
        match (&before.action, &after.action) {
            (Action::Forward(was), Action::Forward(is)) => {
                sentences.extend(header_changes("request", &was.target.request_headers, &is.target.request_headers));
            }
            (Action::Reply(was), Action::Reply(is))
                if was.kind != is.kind && outcome(&before.action) == outcome(&after.action) =>
            {
                sentences.push("answers with another body".into());
            }
            _ => {}
        }
        sentences.extend(self.fates(before, after).into_iter().map(|(step, fate)| match fate {
            Fate::Lost => format!("loses {}", self.plugin(step)),
            Fate::Gained => format!("gains {}", self.plugin(step)),
            Fate::Changed(how) => format!("{} {how}", self.plugin(step)),
        }));
        let [mut was, mut is]: [Vec<_>; 2] =
            [before, after].map(|served| served.steps().iter().map(|step| &step.binding.reference).collect());
        let in_order = was == is;
        was.sort();
        is.sort();
        sentences.extend((!in_order && was == is).then(|| "its plugins run in another order".into()));
        sentences
    }
}

fn outcome(action: &Action) -> String {
    match action {
        Action::Forward(forward) => format!("goes to {}", describe::endpoints(&forward.target.backend)),
        Action::Split(shares) => {
            Vec::from_iter(shares.iter().map(|(weight, leg)| format!("{} for a weight of {weight}", outcome(leg))))
                .join(", and ")
        }
        Action::Reply(reply) => match &reply.kind {
            ReplyKind::Redirect(redirect) => format!("answers {}", describe::redirect(redirect)),
            ReplyKind::Respond(response) => format!("answers {}", describe::response(response)),
        },
        Action::RedirectToHttps => "is redirected to HTTPS".into(),
        Action::Refuse(refusal) => format!("answers {} {}", refusal.status(), refusal.code()),
    }
}

fn extras(forward: &Forward) -> Vec<(&'static str, Option<String>)> {
    let each = |mirror: &crate::model::Mirror| {
        format!("{}% to {}", mirror.percent, describe::endpoints(&mirror.forward.target.backend))
    };
    let mirrors: Vec<_> = forward.mirrors().iter().map(each).collect();
    describe::settings(forward)
        .into_iter()
        .chain([("mirror", (!mirrors.is_empty()).then(|| mirrors.join("; ")))])
        .collect()
}

/// Those of any route come first, so that a refusing route's pair up with a forwarding one's.
fn aspects(served: &Served<'_>) -> Vec<(&'static str, String)> {
    let route = served.route;
    let or = |text: Option<String>, otherwise: &str| text.unwrap_or_else(|| otherwise.into());
    let added = Some(route.add.as_str()).filter(|path| !path.is_empty());
    let path = match (route.strip, added) {
        _ if let Some(template) = &route.replace_path => format!("replaced with {template}"),
        (true, _) => format!("its prefix replaced with {}", added.unwrap_or("/")),
        (false, Some(added)) => format!("put under {added}"),
        (false, None) => "kept".into(),
    };
    let mut aspects = vec![
        ("protocols", describe::protocols(served.protocols).into()),
        ("certificate", or(route.certificate.as_ref().map(|name| format!("the Secret {name}")), "the issuer's")),
        ("client certificates", or(route.client_ca.as_deref().map(describe::client_ca), "none")),
        ("path", path),
        ("query parameters", or(route.query_allowlist.as_deref().map(describe::list), "any")),
    ];
    if let Some(response) = served.response() {
        let limits = served.action.check().into_iter().flat_map(|check| &check.limits);
        let limits: Vec<_> = limits.map(|held| describe::limit(&held.limit)).collect();
        aspects.push(("CORS", or(response.cors.as_deref().map(describe::cors), "none")));
        aspects.push(("rate limit", if limits.is_empty() { "none".into() } else { limits.join("; ") }));
    }
    if let Some(forward) = served.action.forward() {
        let backend = &forward.target.backend;
        let protocol = match backend.endpoints.iter().any(|endpoint| endpoint.h2c) {
            _ if backend.grpc => "gRPC",
            true => "HTTP/2",
            false => "HTTP",
        };
        let keeps_host = backend.endpoints.iter().any(|endpoint| endpoint.keep_host);
        aspects.extend([
            ("backend protocol", protocol.into()),
            (
                "Host header",
                or(
                    backend.host.as_ref().map(Host::to_string),
                    if keeps_host { "the client's" } else { "the endpoint's" },
                ),
            ),
            ("timeout", or(backend.connection.timeout_ms.map(describe::duration), "none")),
            ("idle timeout", describe::duration(backend.connection.idle_ms())),
            ("balance", or(backend.connection.balance.map(describe::balance), "the default")),
            ("health check", or(backend.health_check.as_ref().map(describe::health_check), "none")),
        ]);
        aspects.extend(extras(forward).into_iter().map(|(aspect, text)| (aspect, or(text, "none"))));
    }
    aspects
}

/// Values are left out: one may be a key.
fn header_changes(side: &str, before: &HeaderChanges, after: &HeaderChanges) -> Vec<String> {
    let names: BTreeSet<&String> = before.keys().chain(after.keys()).collect();
    let sentences = names.into_iter().filter(|name| before.get(*name) != after.get(*name)).map(|name| {
        match (before.get(name), after.get(name)) {
            (Some(Some(_)), Some(Some(_))) => format!("sets the {side} header {name} to another value"),
            (_, Some(Some(_))) => format!("sets the {side} header {name}"),
            (_, Some(None)) => format!("removes the {side} header {name}"),
            (_, None) => format!("leaves the {side} header {name} alone"),
        }
    });
    sentences.collect()
}
