//! Which objects a route's filters come from.

use super::{FilterKind, Filters, ObjectKey};

/// In the order in which they were merged. Most routes have only their own, which are left out.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Origins(Vec<FilterOrigin>);

#[derive(Clone, Debug, PartialEq)]
struct FilterOrigin {
    kind: FilterKind,
    object: ObjectKey,
}

impl Origins {
    /// Notes that `filters` of `object` are merged over `earlier`.
    pub(super) fn note(&mut self, earlier: &Filters, object: &ObjectKey, filters: &Filters) {
        self.0.retain(|origin| {
            let is_replaced = filters.has(origin.kind) && !origin.kind.adds_up();
            let is_repeated = filters.has(origin.kind) && origin.object == *object;
            earlier.has(origin.kind) && !is_replaced && !is_repeated
        });
        self.0.extend(filters.iter().map(|filter| FilterOrigin {
            kind: filter.kind(),
            object: object.clone(),
        }));
    }

    /// Takes in those of filters that are merged over these.
    pub(super) fn extend(&mut self, nearer: Self) {
        let is_replaced = |kind: FilterKind| !kind.adds_up() && nearer.of(kind).next().is_some();
        self.0.retain(|origin| !is_replaced(origin.kind));
        self.0.extend(nearer.0);
    }

    /// Leaves out the kinds that only `route` has set, to save memory.
    pub(super) fn besides(mut self, route: &ObjectKey) -> Self {
        let others = self.0.iter().filter(|origin| origin.object != *route);
        let kinds: Vec<_> = others.map(|origin| origin.kind).collect();
        self.0.retain(|origin| kinds.contains(&origin.kind));
        self.0.shrink_to_fit();
        self
    }

    pub(super) fn retain(&mut self, filters: &Filters) {
        self.0.retain(|origin| filters.has(origin.kind));
    }

    /// The last one wins.
    pub fn of(&self, kind: FilterKind) -> impl Iterator<Item = &ObjectKey> {
        let alike = self.0.iter().filter(move |origin| origin.kind == kind);
        alike.map(|origin| &origin.object)
    }
}

/// Filters that have been merged, with where they come from.
#[derive(Clone, Debug, Default)]
pub(super) struct Merged {
    pub filters: Filters,
    pub origins: Origins,
}

impl Merged {
    /// Merges the filters of a nearer level over these.
    pub fn add(&mut self, object: &ObjectKey, filters: &Filters) {
        if !filters.is_empty() {
            self.origins.note(&self.filters, object, filters);
            self.filters = self.filters.under(filters);
        }
    }

    pub fn extend(&mut self, mut nearer: Self) {
        nearer.origins.retain(&nearer.filters);
        self.origins.extend(nearer.origins);
        self.filters = self.filters.under(&nearer.filters);
    }
}
