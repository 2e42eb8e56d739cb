//! The requests that two matchers both take.

use super::{Conditions, HeaderMatch, Matcher, PathMatch};

pub(super) enum Overlap {
    None,
    Exactly(Matcher),
    /// Their conditions cannot be written as one set, so this has only the path and the methods.
    Within(Matcher),
}

impl PathMatch {
    /// Whether it takes every path that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        if self.exact {
            self == other
        } else {
            self.prefix.covers(&other.prefix)
        }
    }
}

impl Matcher {
    /// Whether it takes every request that `other` does, as far as that is plain.
    pub fn covers(&self, other: &Self) -> bool {
        let has_methods =
            !other.methods.is_empty() && other.methods.iter().all(|method| self.allows(method));
        self.path.covers(&other.path)
            && (self.methods.is_empty() || has_methods)
            && self.conditions.follow_from(&[&other.conditions])
    }

    /// The result has this matcher's priority.
    pub(super) fn overlap(&self, other: &Self) -> Overlap {
        let path = if other.path.covers(&self.path) {
            &self.path
        } else if self.path.covers(&other.path) {
            &other.path
        } else {
            return Overlap::None;
        };
        if !self.shares_a_method_with(other) {
            return Overlap::None;
        }
        let mut methods = if self.methods.is_empty() {
            other.methods.clone()
        } else {
            self.methods.clone()
        };
        methods.retain(|method| other.allows(method));
        let within = Self {
            path: path.clone(),
            methods,
            priority: self.priority,
            conditions: Conditions::default(),
        };
        match both(&self.conditions, &other.conditions) {
            Some(conditions) => Overlap::Exactly(Self {
                conditions,
                ..within
            }),
            None => Overlap::Within(within),
        }
    }
}

/// `None` if they would need two path patterns, or two matches on one header.
fn both(first: &Conditions, second: &Conditions) -> Option<Conditions> {
    let mut all = first.clone();
    if let Some(pattern) = &second.path_regex
        && all.path_regex.get_or_insert_with(|| pattern.clone()) != pattern
    {
        return None;
    }
    for header in &second.headers {
        match all
            .headers
            .iter_mut()
            .find(|known| known.name == header.name)
        {
            None => all.headers.push(header.clone()),
            Some(known) if follows(header, known) => {}
            Some(known) if follows(known, header) => known.clone_from(header),
            Some(_) => return None,
        }
    }
    all.query.extend(second.query.iter().cloned());
    all.query.sort();
    all.query.dedup();
    Some(all)
}

fn follows(wanted: &HeaderMatch, met: &HeaderMatch) -> bool {
    let alone = |header: &HeaderMatch| Conditions {
        headers: vec![header.clone()],
        ..Conditions::default()
    };
    alone(wanted).follow_from(&[&alone(met)])
}
