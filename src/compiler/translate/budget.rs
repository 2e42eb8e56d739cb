//! Bounds the work of one translation while it is done.
//!
//! The compiler charges the finished routes too, and that is what usually meets a namespace's limit.
//! This only stops a small input from taking long on the way there, so a plain path is charged less
//! here than its route is. One rule stands for about 100 µs, or 5 KiB.

use std::cell::Cell;

use crate::model::Cost;

/// A plan and its route, without their text.
pub const PLAN: Cost = Cost::of_thousandths(750);
/// A guard's config is a tree of values in the plan, in its route and in its closure.
pub const GUARD: Cost = Cost::of_thousandths(250);
/// What each plan brings for laying out its host.
pub const LAYOUT: Cost = Cost::of_thousandths(250);
/// One item of a list, such as an address or a header, which is copied and checked by itself.
pub const ITEM: Cost = Cost::of_thousandths(10);
/// One look into a map, or one comparison of two rules.
pub const STEP: Cost = Cost::of_thousandths(2);
/// An expression is parsed about ten times on its way to a route.
pub const PATTERN_BYTE: Cost = Cost::of_thousandths(10);
/// What is spent on learning whether an Ingress has guards, without translating it.
pub const SAMPLE: Cost = Cost::of_rules(8);

/// Completes a sentence that starts with what is left undone.
pub const SPENT: &str = "takes its namespace past maxConfigCost; use fewer paths, patterns, aliases and long annotations, or have the limit raised";

pub struct Budget {
    /// `None` once it is spent.
    left: Cell<Option<Cost>>,
    has_sufficed: Cell<bool>,
}

pub struct Spent;

impl Budget {
    pub fn new(limit: Cost) -> Self {
        Self {
            left: Cell::new(Some(limit)),
            has_sufficed: Cell::new(true),
        }
    }

    /// For work that is about to be done, and must be left undone after an error.
    pub fn charge(&self, cost: Cost) -> Result<(), Spent> {
        self.record(cost);
        if self.is_spent() { Err(Spent) } else { Ok(()) }
    }

    /// For work that has been done.
    pub fn record(&self, cost: Cost) {
        let left = self.left.get().filter(|left| *left >= cost);
        self.left.set(left.map(|left| left.saturating_sub(cost)));
        if left.is_none() {
            self.has_sufficed.set(false);
        }
    }

    pub fn is_spent(&self) -> bool {
        self.left.get().is_none()
    }

    /// Whether it has never been spent.
    pub fn has_sufficed(&self) -> bool {
        self.has_sufficed.get()
    }

    /// Leaves at least `cost`, so that cheap work goes on after costly work has used up the rest.
    pub fn raise_to(&self, cost: Cost) {
        self.left.set(self.left.get().max(Some(cost)));
    }
}
