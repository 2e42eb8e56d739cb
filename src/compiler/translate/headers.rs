//! Fixed changes to headers, as the source controllers make them.

use std::collections::BTreeMap;

use crate::api::HeaderChanges;
use crate::model::changeable_header;

/// With more, a Route refuses either those to set or those to remove.
const MAX_CHANGES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    /// The request, before any guard sees it.
    BeforeGuards,
    Request,
    Response,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HeaderChange {
    pub side: Side,
    pub name: String,
    /// An empty one removes the header.
    pub value: String,
}

impl HeaderChange {
    pub fn new(side: Side, name: &str, value: &str) -> Self {
        Self {
            side,
            name: name.into(),
            value: value.into(),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Headers {
    pub request: HeaderChanges,
    pub response: HeaderChanges,
    /// Those of `request` that change before any guard runs, in their usual capitals. An empty
    /// value removes one.
    pub before_guards: BTreeMap<String, String>,
}

impl Headers {
    /// An empty value removes the header. A later change replaces an earlier one.
    pub fn change(&mut self, side: Side, name: &str, value: &str) {
        if side == Side::BeforeGuards
            && self.before_guards.len() <= MAX_CHANGES
            && let Ok(usual) = changeable_header(name)
        {
            self.before_guards.insert(usual, value.into());
        }
        let changes = self.on_mut(side);
        if changes.set.len() + changes.remove.len() > MAX_CHANGES {
            return;
        }
        changes
            .set
            .retain(|known, _| !known.eq_ignore_ascii_case(name));
        changes
            .remove
            .retain(|known| !known.eq_ignore_ascii_case(name));
        if value.is_empty() {
            changes.remove.push(name.into());
        } else {
            changes.set.insert(name.into(), value.into());
        }
    }

    pub fn apply(&mut self, change: &HeaderChange) {
        self.change(change.side, &change.name, &change.value);
    }

    pub fn items(&self) -> usize {
        let sides = [&self.request, &self.response];
        sides
            .iter()
            .map(|side| side.set.len() + side.remove.len())
            .sum()
    }

    pub fn on_mut(&mut self, side: Side) -> &mut HeaderChanges {
        match side {
            Side::BeforeGuards | Side::Request => &mut self.request,
            Side::Response => &mut self.response,
        }
    }

    /// Each request header that is changed so far, with an empty value if it is removed.
    pub fn changed_in_request(&self) -> impl Iterator<Item = (&str, &str)> {
        let set = self
            .request
            .set
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()));
        set.chain(self.request.remove.iter().map(|name| (name.as_str(), "")))
    }

    pub fn changes_in_request(&self, name: &str) -> bool {
        self.changed_in_request()
            .any(|(changed, _)| changed.eq_ignore_ascii_case(name))
    }

    /// Whether a backend and a client see the same changes with either.
    pub fn has_same_effect(&self, other: &Self) -> bool {
        self.request == other.request && self.response == other.response
    }
}
