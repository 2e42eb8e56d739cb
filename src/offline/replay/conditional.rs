//! The rules of a host that match on what a log may not hold: a header, or the query.

use std::collections::HashMap;

use percent_encoding::percent_decode_str;

use super::pods::Routed;
use crate::model::{
    Conditions, Details, Matcher, ObjectKey, PORT_HEADER, Request, RequestHead, RequestTarget,
    Rule, ValueMatch, VirtualHost,
};
use crate::model::{Return, Test, Variables, find_filter};

pub struct ConditionalRules<'a> {
    rules: &'a [Rule],
    by_prefix: HashMap<String, Vec<Conditional<'a>>>,
}

pub struct Conditional<'a> {
    pub owner: &'a ObjectKey,
    /// Its place among the host's rules.
    place: usize,
    /// Without `hidden`.
    rest: Matcher,
    hidden: Conditions,
}

impl<'a> ConditionalRules<'a> {
    pub fn of(virtual_host: &'a VirtualHost) -> Self {
        let mut by_prefix: HashMap<String, Vec<_>> = HashMap::new();
        for (place, rule) in virtual_host.rules.iter().enumerate() {
            for matcher in rule.matchers() {
                let mut rest = matcher.into_owned();
                let mut hidden = Conditions {
                    headers: std::mem::take(&mut rest.conditions.headers),
                    query: std::mem::take(&mut rest.conditions.query),
                    ..Conditions::default()
                };
                hidden.headers.retain(|header| header.name != PORT_HEADER);
                if !hidden.is_empty() {
                    let prefix = rest.path.prefix.as_str().to_owned();
                    by_prefix.entry(prefix).or_default().push(Conditional {
                        owner: &rule.owner,
                        place,
                        rest,
                        hidden,
                    });
                }
            }
        }
        Self {
            rules: &virtual_host.rules,
            by_prefix,
        }
    }

    /// Up to `most` of those that could take the request from the rule that takes it as it is.
    pub fn rivals(
        &self,
        request: &Request,
        knows_query: bool,
        plain: &Routed<'_>,
        most: usize,
    ) -> Vec<&Conditional<'a>> {
        if self.by_prefix.is_empty() {
            return Vec::new();
        }
        let Ok(target) = RequestTarget::parse(&request.target) else {
            return Vec::new();
        };
        let head = RequestHead {
            method: &request.method,
            target: &target,
            details: Details::Sent(&request.headers),
        };
        let winner = plain.taker.as_ref().and_then(|taker| taker.rule);
        let winner = winner.and_then(|rule| self.rules.element_offset(rule));
        let path = percent_decode_str(&target.path).decode_utf8_lossy();
        let ends = path
            .match_indices('/')
            .map(|(at, _)| at)
            .chain([path.len()]);
        let above = ends
            .filter_map(|end| self.by_prefix.get(&path[..end]))
            .flatten();
        above
            .filter(|rule| winner.is_none_or(|winner| rule.place < winner))
            .filter(|rule| !knows_query || !rule.hidden.headers.is_empty())
            .filter(|rule| rule.rest.matches(head))
            .take(most)
            .collect()
    }
}

/// The `if`s of a taken-over Ingress that a header or the client's identity would decide.
pub fn open_returns<'a>(routed: &Routed<'a>, request: &Request) -> Vec<&'a Return> {
    let route = routed.taker.as_ref().map(|taker| taker.route);
    let Some(emulation) = route.and_then(|route| find_filter!(route.filters, Emulation)) else {
        return Vec::new();
    };
    let is_unknown = |test: &Test| test.subject.reads_headers_or_client();
    let others_hold = |one: &&Return| {
        let known: Vec<_> = one
            .when
            .iter()
            .filter(|test| !is_unknown(test))
            .cloned()
            .collect();
        RequestTarget::parse(&request.target).is_ok_and(|target| {
            Test::all_hold(&known, &Variables::of(request, &target)).is_ok_and(|it| it.is_some())
        })
    };
    let open = emulation
        .returns
        .iter()
        .filter(|one| one.when.iter().any(is_unknown));
    open.filter(others_hold).collect()
}

impl Conditional<'_> {
    /// Makes the request meet the conditions. `None` for a pattern, which has no one value.
    pub fn meet(&self, request: &mut Request, knows_query: bool) -> Option<()> {
        for header in &self.hidden.headers {
            let value = match &header.value {
                ValueMatch::NotEmpty => "1",
                ValueMatch::OneOf(values) => values.first()?,
                ValueMatch::Regex(_) => return None,
            };
            let name: http::HeaderName = header.name.parse().ok()?;
            request.headers.try_append(name, value.parse().ok()?).ok()?;
        }
        for parameter in self.hidden.query.iter().filter(|_| !knows_query) {
            let pair = serde_urlencoded::to_string([(&parameter.name, &parameter.value)]).ok()?;
            request.target.push(if request.target.contains('?') {
                '&'
            } else {
                '?'
            });
            request.target += &pair;
        }
        Some(())
    }

    /// Such as "Route shop/beta takes only requests with a matching X-Beta".
    pub fn describe(&self) -> String {
        format!("{} takes only requests with {}", self.owner, self.hidden)
    }
}
