//! One spec of an object, ready to make its claims.

use super::registry::Claim;
use crate::compiler::{Problem, Report};
use crate::model::{Cost, Entry, RouteSet};

/// How much of a spec to compile.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    Whole,
    /// It is refused anyway, so only what keeps its guards closed is needed.
    GuardsOnly,
}

/// One spec of an object, compiled under the current permissions.
#[derive(Default)]
pub struct Version {
    /// Safe to serve even when `refused` is not empty: it then fails closed.
    pub entry: Option<Entry>,
    /// What it costs its namespace, served or not. An Ingress's routes are not in this.
    pub cost: Cost,
    pub claims: Vec<Claim>,
    pub refused: Vec<Problem>,
    pub unresolved: Vec<Problem>,
    pub warnings: Vec<Problem>,
    /// What is served if no spec was ever accepted, where leaving it out would let requests past a guard.
    pub stand_in: Option<Entry>,
    /// For an Ingress, which has one claim for each route and gets those that it can.
    pub partial: Option<Box<PartialClaims>>,
}

pub struct PartialClaims {
    /// Its routes are in the order of the claims.
    pub set: RouteSet,
    /// The most that policies add to the cost of one of them.
    pub policy_cost: Cost,
    /// Why parts of the Ingress are not served, whichever claims it wins.
    pub refused: Vec<Problem>,
    pub report: Report,
    /// For each claim, in this round: `None` until it is tried.
    pub results: Vec<Option<Result<(), Problem>>>,
}

impl Version {
    /// For an Ingress of which nothing is served.
    pub fn without_paths(report: Report) -> Self {
        let partial = PartialClaims {
            set: RouteSet::default(),
            policy_cost: Cost::ZERO,
            refused: Vec::new(),
            report,
            results: Vec::new(),
        };
        Self {
            partial: Some(Box::new(partial)),
            ..Self::default()
        }
    }
}
