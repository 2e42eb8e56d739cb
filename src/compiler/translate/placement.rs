//! The places at which the plans of one namespace on one host get routes.
//!
//! A plan has a route at its core, which needs no pattern, and one at its anchor for the paths
//! outside that. It gets one more under each longer prefix whose route it outranked. On one prefix,
//! priorities keep the source's order.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::budget::{self, Budget, Spent};
use super::coverage::Coverage;
use super::draft::Draft;
use super::note::{Loss, Note, Source};
use super::plan::Plan;
use super::start_index::StartIndex;
use crate::model::{Cost, PathMatch, PathPrefix, Pattern};

/// Of one namespace on one host. A few rules that all overlap must not make a vast config.
const MAX_COPIES: usize = 4096;
/// At worst, a match takes so many thousandths of its pattern's cost for each byte of the path.
const MATCH_THOUSANDTHS: u64 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tenancy {
    /// Other namespaces may have paths on the host.
    Shared,
    Sole,
}

pub struct Placer<'a> {
    budget: &'a Budget,
    /// Those that have been paid for, by their source. Each stays compiled while it is here.
    patterns: HashMap<String, Option<Pattern>>,
}

/// A place, and the plans that have a route there whatever their neighbours are.
struct Place {
    path: PathMatch,
    /// By their positions in the group.
    plans: BTreeSet<usize>,
}

/// A route of a plan at a place, each by its position.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Placed {
    plan: usize,
    place: usize,
}

/// The plans of one namespace on one host, highest first.
struct Group<'a> {
    plans: &'a [Plan],
    /// For each plan.
    own_places: Vec<Vec<PathMatch>>,
    places: Vec<Place>,
    positions: HashMap<PathMatch, usize>,
}

enum Excess {
    Copies,
    Work,
}

impl From<Spent> for Excess {
    fn from(_: Spent) -> Self {
        Self::Work
    }
}

impl<'a> Placer<'a> {
    pub fn new(budget: &'a Budget) -> Self {
        Self {
            budget,
            patterns: HashMap::new(),
        }
    }

    /// `plans` are highest first.
    pub fn place_all(
        &mut self,
        mut plans: Vec<Plan>,
        tenancy: Tenancy,
        notes: &mut Vec<(Arc<Source>, Note)>,
    ) -> Vec<Draft> {
        if tenancy == Tenancy::Shared {
            plans.iter_mut().for_each(note_shared);
        }
        let group = Group::new(&plans, tenancy);
        let copies = self.copies(&group, tenancy);
        let places = group.places;
        let mut placed = copies.unwrap_or_else(|excess| {
            let (loss, why) = match excess {
                Excess::Copies => (Loss::Guard, "too many of this host's rules overlap; give their expressions longer plain beginnings"),
                Excess::Work => (
                    Loss::Budget,
                    "ordering this host's rules takes its namespace past maxConfigCost; give their expressions longer plain beginnings",
                ),
            };
            plans.iter_mut().for_each(|plan| plan.lose_here(loss, why));
            BTreeSet::new()
        });
        for (place, Place { plans, .. }) in places.iter().enumerate() {
            placed.extend(plans.iter().map(|&plan| Placed { plan, place }));
        }
        notes.extend(tell_neighbours(&plans, &places, &placed));
        drafts(plans, &places, placed)
    }

    /// The routes that plans need besides their own.
    fn copies(&mut self, group: &Group<'_>, tenancy: Tenancy) -> Result<BTreeSet<Placed>, Excess> {
        let mut index = StartIndex::default();
        for (at, plan) in group.plans.iter().enumerate() {
            if !is_one_path(&plan.coverage) {
                index.add(at, &plan.coverage);
            }
        }
        let mut copies = BTreeSet::new();
        for (position, place) in group.places.iter().enumerate() {
            let lowest = place.plans.last().copied().unwrap_or_default();
            let near = index.near(&place.path);
            self.budget.charge(budget::STEP * near.len())?;
            for &plan in near
                .into_iter()
                .flat_map(|list| list.iter().take_while(|&&at| at < lowest))
            {
                self.budget.charge(budget::STEP)?;
                if group.lacks_a_route(plan, &place.path)
                    && self.overlaps(&group.plans[plan].coverage, &place.path)?
                {
                    self.copy(
                        group,
                        Placed {
                            plan,
                            place: position,
                        },
                        &mut copies,
                    )?;
                }
            }
        }
        if tenancy == Tenancy::Shared {
            for placed in group.guards_at_shorter_prefixes() {
                self.copy(group, placed, &mut copies)?;
            }
        }
        Ok(copies)
    }

    fn copy(
        &self,
        group: &Group<'_>,
        placed: Placed,
        copies: &mut BTreeSet<Placed>,
    ) -> Result<(), Excess> {
        if group.places[placed.place].plans.contains(&placed.plan) || !copies.insert(placed) {
            return Ok(());
        }
        if copies.len() > MAX_COPIES {
            return Err(Excess::Copies);
        }
        Ok(self.budget.charge(group.plans[placed.plan].cost())?)
    }

    /// Whether `coverage` may match one of the paths of `place`.
    fn overlaps(&mut self, coverage: &Coverage, place: &PathMatch) -> Result<bool, Spent> {
        // Long texts take longer to compare.
        self.budget.charge(Cost::of_thousandths(
            (place.length() + coverage.start().len()) as u64 / 64,
        ))?;
        if !place.exact {
            return Ok(coverage.overlaps(&place.prefix));
        }
        let path = place.to_string();
        if let Some(matches) = coverage.plainly_matches(&path) {
            return Ok(matches);
        }
        if !self.patterns.contains_key(&coverage.regex) {
            let pattern = Pattern::for_paths(&coverage.regex).ok();
            self.budget
                .charge(pattern.as_ref().map_or(Cost::ZERO, Pattern::cost))?;
            self.patterns.insert(coverage.regex.clone(), pattern);
        }
        let Some(pattern) = &self.patterns[&coverage.regex] else {
            return Ok(true);
        };
        self.budget.charge(
            Cost::of_thousandths(MATCH_THOUSANDTHS * pattern.cost().rules()) * path.len(),
        )?;
        Ok(pattern.matches(path.as_bytes()))
    }
}

impl<'a> Group<'a> {
    fn new(plans: &'a [Plan], tenancy: Tenancy) -> Self {
        let own_places: Vec<_> = plans.iter().map(|plan| own_places(plan, tenancy)).collect();
        let mut places = Vec::new();
        let mut positions = HashMap::new();
        for (at, own) in own_places.iter().enumerate() {
            for path in own {
                let position = *positions.entry(path.clone()).or_insert_with(|| {
                    places.push(Place {
                        path: path.clone(),
                        plans: BTreeSet::new(),
                    });
                    places.len() - 1
                });
                places[position].plans.insert(at);
            }
        }
        Self {
            plans,
            own_places,
            places,
            positions,
        }
    }

    /// Whether a route at `place` would come before all of the plan's own by its length alone.
    fn lacks_a_route(&self, plan: usize, place: &PathMatch) -> bool {
        let anchor = &self.plans[plan].coverage.anchor;
        let is_there = |own: &PathMatch| {
            own.prefix == place.prefix
                && own.trailing_slash == place.trailing_slash
                && (own.prefix == *anchor || !own.exact)
        };
        anchor.covers(&place.prefix) && !self.own_places[plan].iter().any(is_there)
    }

    /// On a shared host a plan has no route at its anchor, so a shorter prefix of its namespace
    /// would get the rest of its requests.
    fn guards_at_shorter_prefixes(&self) -> Vec<Placed> {
        let mut found = Vec::new();
        for (at, plan) in self.plans.iter().enumerate() {
            if !plan.coverage.is_wider || !plan.is_guarded() {
                continue;
            }
            let mut prefix = plan.coverage.anchor.as_str();
            while let Some((shorter, _)) = prefix.rsplit_once('/') {
                prefix = shorter;
                let path = PathMatch::below(PathPrefix::parse(prefix).unwrap_or_default());
                found.extend(
                    self.positions
                        .get(&path)
                        .map(|&place| Placed { plan: at, place }),
                );
            }
        }
        found
    }
}

/// A path that is closed more widely than it was written takes requests from other objects, which are told.
fn tell_neighbours(
    plans: &[Plan],
    places: &[Place],
    placed: &BTreeSet<Placed>,
) -> Vec<(Arc<Source>, Note)> {
    let mut told = BTreeSet::new();
    let mut seen_places = BTreeSet::new();
    let mut notes = Vec::new();
    // The highest comes first, and only that one counts at each place.
    for it in placed
        .iter()
        .filter(|it| plans[it.plan].is_widened && seen_places.insert(it.place))
    {
        let closed = &plans[it.plan];
        for &at in places[it.place].plans.range(it.plan + 1..) {
            let plan = &plans[at];
            let [ours, theirs] = [plan, closed].map(|it| it.coverage.start().to_lowercase());
            if plan.source != closed.source
                && (ours.starts_with(&theirs) || theirs.starts_with(&ours))
                && told.insert(at)
            {
                let Source { kind, name, .. } = &*closed.source;
                let why = format!(
                    "requests for its path on {} get 503, as {kind} {name:?} has a path before it that cannot be matched; correct that one",
                    plan.host
                );
                notes.push((
                    plan.source.clone(),
                    Note::new(Loss::Conflict, &plan.field, why),
                ));
            }
        }
    }
    notes
}

fn is_one_path(coverage: &Coverage) -> bool {
    !coverage.is_wider && coverage.core.as_ref().is_some_and(|core| core.exact)
}

/// Where a plan has routes whatever its neighbours are. On a shared host it keeps to its own prefix.
fn own_places(plan: &Plan, tenancy: Tenancy) -> Vec<PathMatch> {
    let coverage = &plan.coverage;
    let core = coverage.core.clone();
    if !coverage.is_wider {
        return Vec::from_iter(core);
    }
    if tenancy == Tenancy::Shared {
        return vec![core.unwrap_or_else(|| PathMatch::below(coverage.nearest_prefix()))];
    }
    let at_anchor = PathMatch::below(coverage.anchor.clone());
    match core {
        Some(core) if plan.rewrite.is_native(coverage) => vec![core, at_anchor],
        _ => vec![at_anchor],
    }
}

fn note_shared(plan: &mut Plan) {
    let coverage = &plan.coverage;
    let nearest = coverage.nearest_prefix();
    if coverage.is_wider && nearest != coverage.anchor {
        plan.lose_here(
            Loss::Detail,
            format!("the host is shared, so it takes only paths under {nearest}"),
        );
    }
}

/// Highest first. On each prefix, the lowest has the priority 0.
fn drafts(plans: Vec<Plan>, places: &[Place], placed: BTreeSet<Placed>) -> Vec<Draft> {
    let plans: Vec<_> = plans.into_iter().map(Arc::new).collect();
    let mut placed: Vec<_> = placed
        .into_iter()
        .map(|it| (it.plan, &places[it.place].path))
        .collect();
    placed.sort_by_key(|&(plan, path)| (Reverse(plan), path.length(), &path.prefix, path.exact));
    let mut priorities = HashMap::new();
    let mut drafts = Vec::new();
    for (plan, path) in placed {
        let priority = priorities
            .entry((&path.prefix, path.trailing_slash))
            .or_insert(0);
        drafts.push(Draft::new(plans[plan].clone(), path.clone(), *priority));
        *priority += 1;
    }
    drafts.reverse();
    drafts
}
