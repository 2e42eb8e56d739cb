//! Which of two routes takes a request that both match. No other file ranks routes.

use std::cmp::{Ordering, Reverse};

use super::{Host, Matcher};

/// The rules by which some kinds of route rank among themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precedence {
    /// The longest path, then the priority that the user gives.
    Pointsman,
    /// The longest path, then the priority that the translation gives.
    Ingress,
    /// The most specific hostname, then the kind of match, then the longest path.
    GatewayApi,
}

/// Among routes with the same [`Precedence`], the highest takes a request. The fields are compared
/// in this order, and one that a precedence does not go by is the same for all of its routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// Gateway API has exact paths first, then expressions, then prefixes.
    match_type: i32,
    path_length: usize,
    /// On egress, how far up the tenant tree the route is from the caller.
    distance: Reverse<usize>,
    priority: i32,
    has_methods: bool,
    has_path_regex: bool,
    headers: usize,
    query_parameters: usize,
}

/// How specific the name is under which a rule takes a host's requests. Where rules of several
/// names meet, this comes before their [`Rank`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HostRank {
    is_exact: bool,
    length: u8,
}

/// Between routes of different [`Precedence`], the highest takes a request, and then the oldest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RankAcrossKinds {
    path_length: usize,
    is_guarded: bool,
}

/// All that the rank of a route depends on.
#[derive(Clone, Copy)]
pub(super) struct Ranked<'a> {
    pub precedence: Precedence,
    pub matcher: &'a Matcher,
    pub is_guarded: bool,
}

impl Precedence {
    pub fn rank(self, matcher: &Matcher) -> Rank {
        let conditions = &matcher.conditions;
        let rank = Rank {
            match_type: 0,
            path_length: matcher.path.length(),
            distance: Reverse(0),
            priority: matcher.priority,
            has_methods: false,
            has_path_regex: conditions.path_regex.is_some(),
            headers: conditions.headers.len(),
            query_parameters: conditions.query.len(),
        };
        match self {
            Self::Pointsman | Self::Ingress => rank,
            Self::GatewayApi => Rank {
                match_type: matcher.priority,
                priority: 0,
                has_methods: !matcher.methods.is_empty(),
                ..rank
            },
        }
    }
}

impl Rank {
    pub(super) fn at_distance(self, distance: usize) -> Self {
        Self {
            distance: Reverse(distance),
            ..self
        }
    }

    /// Above every route that has the same path.
    pub(super) fn first_on_its_path(self) -> Self {
        Self {
            priority: i32::MAX,
            has_methods: true,
            has_path_regex: true,
            headers: usize::MAX,
            ..self
        }
    }
}

impl HostRank {
    pub fn of(host: &Host) -> Self {
        Self {
            is_exact: !host.is_wildcard(),
            length: host.as_str().len().try_into().unwrap_or(u8::MAX),
        }
    }
}

impl Ranked<'_> {
    pub fn rank(self) -> Rank {
        self.precedence.rank(self.matcher)
    }

    pub fn rank_across_kinds(self) -> RankAcrossKinds {
        // An expression has no length to compare, and its guard must not fall to every prefix.
        let is_expression = self.precedence != Precedence::Pointsman
            && self.matcher.conditions.path_regex.is_some();
        let path_length = if is_expression && self.is_guarded {
            usize::MAX
        } else {
            self.matcher.path.length()
        };
        RankAcrossKinds {
            path_length,
            is_guarded: self.is_guarded,
        }
    }

    /// `own_rank` stands for its own [`Rank`], if the two have the same precedence.
    pub fn compare(self, own_rank: Rank, other: Self) -> Ordering {
        if self.precedence == other.precedence {
            own_rank.cmp(&other.rank())
        } else {
            self.rank_across_kinds().cmp(&other.rank_across_kinds())
        }
    }

    /// Why `winner` takes a request that both match. On egress, `distance` is how much farther up
    /// the tenant tree this route is.
    pub fn why_after(self, winner: Self, distance: usize) -> String {
        if self.precedence != winner.precedence {
            return "it matches too, but across kinds the longest path wins, then a guarded route, \
                    then the oldest"
                .into();
        }
        if self.precedence == Precedence::GatewayApi {
            return "it matches too, but comes later by hostname, path, method, headers, query \
                    parameters, age and name"
                .into();
        }
        let own = self.rank();
        let won = winner.rank();
        if own.path_length != won.path_length {
            let own_path = &self.matcher.path;
            format!(
                "its prefix {own_path} is shorter than {}",
                winner.matcher.path
            )
        } else if distance > 0 {
            "a nearer namespace has the same prefix".into()
        } else if own.priority != won.priority {
            format!(
                "its priority {} is lower than {}",
                own.priority, won.priority
            )
        } else if own.has_path_regex != won.has_path_regex {
            "it has no pathRegex".into()
        } else if own != won {
            "it has fewer conditions".into()
        } else if self.matcher.conditions != winner.matcher.conditions {
            "it has as many conditions, and its name comes later".into()
        } else {
            "another route on the same path takes this preflight first".into()
        }
    }
}
