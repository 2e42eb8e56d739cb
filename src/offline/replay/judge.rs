//! Tries each request that a line may stand for.

use std::{cell::OnceCell, collections::HashSet, num::NonZeroUsize, rc::Rc};

use lru::LruCache;

use super::conditional::{Conditional, open_returns};
use super::effects::{self, EffectKind, Effects, shortened, undecided};
use super::logged::{Choice, Logged};
use super::names::{Hosts, Names};
use super::pods::{Pods, Routed};
use super::sites::{Servers, Site, Sites};
use crate::compiler::Snapshot;
use crate::model::{EGRESS_ROOT, Name, Outcome, Protocols, Request};

/// These bound the work for one line. Past them it is undecided.
const MAX_HOSTS: usize = 32;
const MAX_RIVALS: usize = 7;
const CACHED_GUESSES: NonZeroUsize = NonZeroUsize::new(50_000).unwrap();

pub struct Judge<'a> {
    before: Option<&'a [Pods<'a>]>,
    after: &'a [Pods<'a>],
    snapshots: &'a [&'a Snapshot],
    sites: Sites<'a>,
    names: OnceCell<Names>,
    /// By the set of hosts in `names` that they are from.
    guesses: LruCache<*const Hosts, Rc<[Guess<'a>]>>,
}

#[derive(Default)]
pub struct Verdict {
    pub effects: Effects,
    /// Where the line has none, and it has an effect.
    pub host: Option<String>,
}

/// A host that the request may have been for.
struct Guess<'a> {
    host: String,
    site: Rc<Site<'a>>,
}

struct Question<'q> {
    logged: &'q Logged<'q>,
    /// The backend that another controller chose.
    upstream: Option<&'q str>,
    names: Option<&'q Names>,
}

/// One host and one scheme, with each set of headers that makes a difference there.
struct Trial<'a, 'q> {
    host: &'q str,
    tries: Vec<Try<'a>>,
    /// A rule that makes it necessary to try more than one.
    rival: Option<&'q Conditional<'a>>,
    /// Whether a snippet's `if` asks for what the log lacks, and did not do so before.
    has_open_return: bool,
    /// Whether all that make a difference could be tried.
    is_complete: bool,
}

struct Try<'a> {
    before: Option<Routed<'a>>,
    after: Routed<'a>,
}

impl<'a> Judge<'a> {
    pub fn new(
        before: Option<&'a [Pods<'a>]>,
        after: &'a [Pods<'a>],
        snapshots: &'a [&'a Snapshot],
    ) -> Self {
        Self {
            before,
            after,
            snapshots,
            sites: Sites::new(before, after),
            names: OnceCell::new(),
            guesses: LruCache::sparse(CACHED_GUESSES),
        }
    }

    pub fn judge(&mut self, logged: &Logged<'_>) -> Verdict {
        let needs_names = logged.router.is_some() || matches!(logged.choice, Choice::Upstream(_));
        let names = needs_names.then(|| {
            let pods = self.before.into_iter().flatten().chain(self.after);
            self.names.get_or_init(|| Names::of(self.snapshots, pods))
        });
        let router = || names?.router(logged.router.as_deref()?);
        let upstream = match &logged.choice {
            Choice::Upstream(name) => Some(&**name),
            _ => router().and_then(|router| router.upstream.as_deref()),
        };
        let question = Question {
            logged,
            upstream,
            names,
        };
        if let Some(host) = &logged.host {
            let site = self.sites.of(host);
            return question.on_known_host(host, &site);
        }
        let hosts = router().map(|router| &router.hosts);
        let Some(hosts) = hosts.or_else(|| names?.hosts_of(upstream?)) else {
            return question.without_host().into();
        };
        let guesses = self
            .guesses
            .get_or_insert(hosts, || distinct(hosts, &mut self.sites));
        if guesses.len() > MAX_HOSTS {
            let why = format!(
                "the log has no host, and over {MAX_HOSTS} different ones lead to its upstream"
            );
            return undecided(why).into();
        }
        question.on_hosts(
            guesses
                .iter()
                .map(|guess| (guess.host.as_str(), &*guess.site)),
        )
    }
}

/// One of each group of hosts that are served alike, until there are too many.
fn distinct<'a>(hosts: &Hosts, sites: &mut Sites<'a>) -> Rc<[Guess<'a>]> {
    let mut seen = HashSet::new();
    let all = hosts.iter().map(|host| Guess {
        host: host.clone(),
        site: sites.of(host),
    });
    all.filter(|guess| seen.insert(guess.site.signature))
        .take(MAX_HOSTS + 1)
        .collect()
}

impl From<Effects> for Verdict {
    fn from(effects: Effects) -> Self {
        Self {
            effects,
            host: None,
        }
    }
}

impl<'q> Question<'q> {
    fn without_host(&self) -> Effects {
        let name = self.logged.router.as_deref().or(self.upstream);
        undecided(match name {
            Some(name) => format!(
                "the log has no host, and no object here stands for {}",
                shortened(name)
            ),
            None => "the log has no host".into(),
        })
    }

    fn on_known_host(&self, host: &str, site: &Site<'_>) -> Verdict {
        if self.is_egress(site) {
            return self.on_egress(site).into();
        }
        // A change says nothing of the hosts that are in neither of its sides.
        let is_outside = site.before.is_some() && site.is_unknown();
        if is_outside || (site.is_unchanged && self.upstream.is_none()) {
            return Verdict::default();
        }
        self.on_hosts([(host, site)].into_iter())
    }

    fn is_egress(&self, site: &Site<'_>) -> bool {
        let Choice::Object(key) = &self.logged.choice else {
            return false;
        };
        let has_no_hosts = |servers: &Servers<'_>| {
            let entry = servers.chart.table().entries().get(key);
            key.kind.is_own()
                && entry.is_some_and(|it| it.routes().iter().any(|route| route.hosts.is_empty()))
        };
        self.logged.target.starts_with(EGRESS_ROOT)
            && (site.is_unknown() || site.before.iter().chain([&site.after]).any(has_no_hosts))
    }

    fn on_egress(&self, site: &Site<'_>) -> Effects {
        let Some(caller) = self.logged.caller.as_deref().map(Name::from) else {
            return undecided("the log does not say who made this egress call");
        };
        let request = Request {
            caller: Some(caller.clone()),
            ..self.request("", false)
        };
        let [before, after] = [site.before.as_ref(), Some(&site.after)]
            .map(|side| side.map(|it| Routed::on_egress(it.chart.table(), &caller, &request)));
        let Some(after) = after else {
            return Effects::new();
        };
        let tried = Try { before, after };
        let reads_more = |routed: &Routed<'_>| {
            let conditions = routed
                .taker
                .as_ref()
                .map(|taker| &taker.route.matcher.conditions);
            conditions.is_some_and(|it| !it.headers.is_empty() || !it.query.is_empty())
        };
        let effects = self.effects(&tried, "");
        if !effects.is_empty()
            && (!self.fits(&tried) && tried.before.is_some() || reads_more(&tried.after))
        {
            return undecided(
                "another route took this egress call, by something that the log does not hold",
            );
        }
        effects
    }

    fn request(&self, host: &str, secure: bool) -> Request {
        Request {
            method: self.logged.method.to_string(),
            host: host.into(),
            target: self.logged.target.to_string(),
            secure,
            has_certificate: secure,
            ..Request::default()
        }
    }

    fn on_hosts<'a: 'h, 'h>(
        &self,
        hosts: impl Iterator<Item = (&'h str, &'h Site<'a>)>,
    ) -> Verdict {
        let mut trials = Vec::new();
        for (host, site) in hosts {
            let first = self.trial(host, site, self.logged.secure.unwrap_or(true));
            let needs_plain = self.logged.secure.is_none() && !first.is_same_over_plain_http();
            trials.push(first);
            if needs_plain {
                trials.push(self.trial(host, site, false));
            }
        }
        narrow(&mut trials, |trial| {
            trial.tries.iter().any(|it| it.present().has_route())
        });
        narrow(&mut trials, |trial| {
            trial.tries.iter().any(|it| self.fits(it))
        });

        let mut verdict: Option<(&str, Effects)> = None;
        for trial in &mut trials {
            let effects = self.conclude(trial);
            match &verdict {
                None => verdict = Some((trial.host, effects)),
                Some((_, known)) if known.keys().eq(effects.keys()) => {}
                Some((host, _)) if *host == trial.host => {
                    return undecided("the log does not say whether it came over HTTPS").into();
                }
                Some((host, _)) => {
                    let why = format!("the log has no host, and {host} and {} differ", trial.host);
                    return undecided(why).into();
                }
            }
        }
        let (host, effects) = verdict.unwrap_or_default();
        let is_wanted = self.logged.host.is_none() && !effects.is_empty();
        Verdict {
            host: is_wanted.then(|| host.into()),
            effects,
        }
    }

    fn trial<'a, 'h>(&self, host: &'h str, site: &'h Site<'a>, secure: bool) -> Trial<'a, 'h> {
        let knows_query = self.logged.knows_query;
        let route = |request: &Request| Try {
            before: site.before.as_ref().map(|servers| servers.route(request)),
            after: site.after.route(request),
        };
        let request = self.request(host, secure);
        let plain = route(&request);
        let rivals = |servers: &'h Servers<'a>, routed: &Routed<'a>| -> Vec<&'h Conditional<'a>> {
            let all = servers.all.iter();
            all.flat_map(|it| {
                it.conditional
                    .rivals(&request, knows_query, routed, MAX_RIVALS + 1)
            })
            .collect()
        };
        let earlier = site.before.as_ref().zip(plain.before.as_ref());
        let earlier = earlier
            .map(|(servers, routed)| rivals(servers, routed))
            .unwrap_or_default();
        let later = rivals(&site.after, &plain.after);
        let was_open = plain
            .before
            .as_ref()
            .map(|routed| open_returns(routed, &request));
        let mut trial = Trial {
            host,
            has_open_return: open_returns(&plain.after, &request) != was_open.unwrap_or_default(),
            tries: vec![plain],
            rival: later.first().or(earlier.first()).copied(),
            is_complete: earlier.len().max(later.len()) <= MAX_RIVALS,
        };
        if trial.rival.is_none() || !trial.is_complete {
            return trial;
        }
        // A further header never keeps a rule from matching. So if any request passes from one
        // rule to another, the one that meets just the conditions of those two does.
        let or_none =
            |all: Vec<_>| Vec::from_iter(std::iter::once(None).chain(all.into_iter().map(Some)));
        let later = or_none(later);
        let pairs = or_none(earlier)
            .into_iter()
            .flat_map(|was| later.iter().map(move |is| [was, *is]));
        for pair in pairs.skip(1) {
            let mut meeting = request.clone();
            let mut rules = pair.into_iter().flatten();
            match rules.try_for_each(|rule: &Conditional<'a>| rule.meet(&mut meeting, knows_query))
            {
                Some(()) => trial.tries.push(route(&meeting)),
                None => trial.is_complete = false,
            }
        }
        trial
    }

    fn conclude(&self, trial: &mut Trial<'_, '_>) -> Effects {
        if trial.has_open_return {
            return undecided("an annotation's condition asks for a header, or who the client is");
        }
        // Pointsman's log says which rule has won.
        if matches!(self.logged.choice, Choice::Object(_)) {
            narrow(&mut trial.tries, |it| it.before.is_some() && self.fits(it));
        }
        let mut all = trial.tries.iter().map(|it| self.effects(it, trial.host));
        let first = all.next().unwrap_or_default();
        match trial.rival {
            Some(rival) if !trial.is_complete || all.any(|other| other.keys().ne(first.keys())) => {
                undecided(rival.describe())
            }
            _ => first,
        }
    }

    fn effects(&self, tried: &Try<'_>, host: &str) -> Effects {
        let mut effects = match &tried.before {
            Some(before) => effects::between(before, &tried.after, host),
            None => Effects::new(),
        };
        let is_others = !matches!(self.logged.choice, Choice::Object(_) | Choice::NoRoute);
        let is_unrouted = tried
            .before
            .as_ref()
            .is_some_and(|before| !before.has_route());
        if tried.before.is_none() || (is_others && (is_unrouted || self.upstream.is_some())) {
            if self.logged.was_served() {
                effects.remove(&EffectKind::NewlyServed);
            }
            let reaches = self.reaches_upstream(&tried.after);
            for (kind, why) in effects::since_log(self.logged, reaches, &tried.after) {
                effects.entry(kind).or_insert(why);
            }
        }
        if effects.len() > 1 {
            effects.remove(&EffectKind::Undecided);
        }
        effects
    }

    fn reaches_upstream(&self, routed: &Routed<'_>) -> Option<bool> {
        let (names, upstream) = self.names.zip(self.upstream)?;
        Some(routed.legs().any(|leg| {
            match leg {
                Outcome::Forward { forward, .. } => forward
                    .backend
                    .endpoints
                    .iter()
                    .any(|it| names.is_endpoint_of(upstream, it)),
                _ => false,
            }
        }))
    }

    /// Whether the table that stands for the present does with it what the log says.
    fn fits(&self, tried: &Try<'_>) -> bool {
        let present = tried.present();
        if self.logged.reached_backend == Some(true) && !present.forwards() {
            return false;
        }
        match &self.logged.choice {
            Choice::Object(key) => present.taker.as_ref().is_some_and(|taker| taker.key == key),
            _ => self.reaches_upstream(present).unwrap_or(true),
        }
    }
}

impl<'a> Try<'a> {
    fn present(&self) -> &Routed<'a> {
        self.before
            .as_ref()
            .filter(|it| it.has_route())
            .unwrap_or(&self.after)
    }
}

impl Trial<'_, '_> {
    /// Of one over HTTPS.
    fn is_same_over_plain_http(&self) -> bool {
        let mut all = self
            .tries
            .iter()
            .flat_map(|it| it.before.iter().chain([&it.after]));
        all.all(|routed| {
            let protocols = routed
                .taker
                .as_ref()
                .and_then(|taker| Some(taker.rule?.protocols));
            routed.table.scope().is_none()
                && routed.client_ca.is_none()
                && matches!(protocols, Some(Protocols::Both | Protocols::Redirect))
        })
    }
}

/// Keeps those that are wanted, unless none is.
fn narrow<T>(all: &mut Vec<T>, is_wanted: impl Fn(&T) -> bool) {
    if all.len() > 1 && all.iter().any(&is_wanted) {
        all.retain(is_wanted);
    }
}
