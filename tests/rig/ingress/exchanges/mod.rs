//! Whole exchanges on Ingresses that the report calls the same, held to the real ingress-nginx and Traefik.
//!
//! TAKE_OVER_EXCHANGES sets how many are drawn for each class, and TAKE_OVER_SEED which. TAKE_OVER_ROUND names the only
//! round to play.

mod allowed;
mod cases;
mod coverage;
mod facts;
mod player;
mod script;
mod servers;
mod source;
mod stage;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use futures::{StreamExt, stream};

use crate::harness::*;
use crate::parity::setting;
use cases::{Round, Suite, Tls};
use facts::Facts;
use script::Script;
use source::{BALANCER, Source};
use stage::{Placed, Running, Stage};

const AT_ONCE: usize = 6;
/// There is one Ingress with the settings of two cases for each so many random exchanges.
const EXCHANGES_PER_MIX: usize = 60;

#[derive(Default)]
struct Tally {
    /// Each was played against the source controller and every engine.
    exchanges: usize,
    differing: usize,
    hosts: usize,
    /// How many exchanges needed each of the allowed differences.
    allowed: BTreeMap<&'static str, usize>,
    /// One example for each case and fact.
    faults: BTreeMap<String, String>,
}

impl Tally {
    fn add(&mut self, other: Self) {
        self.exchanges += other.exchanges;
        self.differing += other.differing;
        self.hosts += other.hosts;
        for (name, count) in other.allowed {
            *self.allowed.entry(name).or_default() += count;
        }
        self.faults.extend(other.faults);
    }
}

/// Also gives what the source controller did in each exchange.
async fn compare(
    stage: &Stage<'_>,
    running: &Running,
    placed: &Placed,
    scripts: &[Script],
) -> (Tally, Vec<Facts>) {
    let player = stage.player(placed);
    let (source, gateways) = running.sides.split_first().unwrap();
    let mut tally = Tally {
        hosts: 1,
        exchanges: scripts.len(),
        ..Tally::default()
    };
    let mut seen = Vec::new();
    for script in scripts {
        let theirs = player.play(script, source).await;
        let mut differs = false;
        let mut needed = BTreeSet::new();
        for side in gateways {
            let ours = player.play(script, side).await;
            let exchange = allowed::Exchange {
                source: stage.source,
                engine: side.name,
                case: &placed.case,
                round: stage.round,
                script,
                theirs: &theirs,
                ours: &ours,
            };
            let judged = exchange.judge();
            needed.extend(judged.allowed);
            for name in judged.faults {
                differs = true;
                let example = format!(
                    "{:?} there, {:?} on {}\n      {}",
                    theirs.get(&name),
                    ours.get(&name),
                    side.name,
                    json!(script)
                );
                let key = format!("{name} | {}", placed.label);
                tally.faults.entry(key).or_insert(example);
            }
        }
        tally.differing += usize::from(differs);
        for name in needed {
            *tally.allowed.entry(name).or_default() += 1;
        }
        seen.push(theirs);
    }
    (tally, seen)
}

/// A fault for each of `wanted` that no exchange shows.
fn unseen(label: &str, wanted: &[String], seen: &[Facts]) -> Vec<(String, String)> {
    let missing = wanted
        .iter()
        .filter(|wanted| !seen.iter().any(|facts| facts::show(facts, wanted)));
    let examples = &seen[..seen.len().min(2)];
    missing
        .map(|it| {
            (
                format!("the source never shows {it} | {label}"),
                json!(examples).to_string(),
            )
        })
        .collect()
}

async fn play_round(
    stack: &Stack,
    source: Source,
    suite: &Suite,
    round: &Round,
    random: usize,
    dice: &mut Rng,
) -> Tally {
    let mut stage = Stage::new(stack, source, round).await;
    for (name, case) in suite.cases_of(round) {
        stage.add(format!("{}: {name}", round.name), case);
    }
    let mixable = Vec::from_iter(suite.cases.iter().filter(|(_, case)| case.can_mix()));
    for _ in 0..random / EXCHANGES_PER_MIX {
        let [(first, one), (second, other)] =
            [(); 2].map(|()| mixable[dice.usize(..mixable.len())]);
        let mut mixed = one.mixed_with(other);
        if mixed.tls == Tls::Nothing && dice.usize(..3) == 0 {
            mixed.tls = Tls::Secret;
        }
        stage.add(format!("{}: {first} + {second}", round.name), &mixed);
    }
    let running = stage.start(stack).await;

    let mut tally = Tally::default();
    let mut same = Vec::new();
    for placed in &stage.cases {
        let difference = running.difference(placed);
        if !placed.case.is_mixed && difference.is_some() != placed.case.differs {
            let told = difference.map_or("the same".into(), Value::to_string);
            tally
                .faults
                .insert(format!("verdict | {}", placed.label), told);
        }
        let is_same = if placed.case.is_mixed {
            difference.is_none()
        } else {
            !placed.case.differs
        };
        same.extend(is_same.then_some(placed));
    }
    let open_to_chance = same.iter().filter(|it| !it.case.only_scripts).count();
    let each = random.div_ceil(open_to_chance.max(1));
    let plays = Vec::from_iter(same.into_iter().map(|placed| {
        let case = &placed.case;
        let mut scripts = case.scripts.clone();
        if !case.only_scripts {
            scripts.extend([false, true].map(|https| Script::plain(case, https)));
            scripts.extend((0..each).map(|_| Script::draw(dice, case)));
        }
        (placed, scripts)
    }));
    let results = stream::iter(&plays)
        .map(async |(placed, scripts)| (placed, compare(&stage, &running, placed, scripts).await))
        .buffer_unordered(AT_ONCE);
    let mut all_seen = Vec::new();
    for (placed, (compared, seen)) in results.collect::<Vec<_>>().await {
        tally.add(compared);
        // A round's settings may undo what a case does under the defaults.
        if !placed.case.is_mixed && (round.cases.is_empty() || placed.case.only_where_named) {
            tally
                .faults
                .extend(unseen(&placed.label, &placed.case.shows(), &seen));
        }
        all_seen.extend(seen);
    }
    tally
        .faults
        .extend(unseen(&round.name, &round.shows, &all_seen));
    for (name, example) in &tally.faults {
        println!("FAULT {name}: {example}");
    }
    stage.stop(running).await;
    tally
}

async fn hold_to(source: Source) {
    let random = setting("TAKE_OVER_EXCHANGES", 800) as usize;
    let seed = setting("TAKE_OVER_SEED", 1);
    let suite = Suite::of(source);
    let mut dice = Rng::with_seed(seed);
    let all_cases: usize = suite.rounds.iter().map(|it| suite.cases_of(it).len()).sum();
    let mut tally = Tally::default();
    let only = std::env::var("TAKE_OVER_ROUND").ok();
    for behind_balancer in [false, true] {
        let rounds = Vec::from_iter(suite.rounds.iter().filter(|round| {
            round.behind_balancer == behind_balancer
                && only.as_ref().is_none_or(|name| round.name == *name)
        }));
        if rounds.is_empty() {
            continue;
        }
        let mut builder = Stack::builder();
        if behind_balancer {
            builder = builder.env("POINTSMAN_TRUSTED_PROXIES", BALANCER);
        }
        let stack = builder.start().await;
        stack.operator.process.stop().await;
        source.install(&stack.system).await;
        for round in rounds {
            let share = (random * suite.cases_of(round).len()).div_ceil(all_cases);
            tally.add(play_round(&stack, source, &suite, round, share, &mut dice).await);
        }
    }
    assert!(tally.exchanges > 0, "there is no round {only:?}");
    println!(
        "{}, seed {seed}: {} of {} exchanges on {} hosts differ. Allowed: {:#?}",
        source.class(),
        tally.differing,
        tally.exchanges,
        tally.hosts,
        tally.allowed
    );
    assert!(
        tally.faults.is_empty(),
        "{} faults, listed above",
        tally.faults.len()
    );
}

#[tokio::test]
async fn what_the_report_calls_the_same_is_what_ingress_nginx_does() {
    hold_to(Source::Nginx).await;
}

#[tokio::test]
async fn what_the_report_calls_the_same_is_what_traefik_does() {
    hold_to(Source::Traefik).await;
}
