//! The rules of one host, and how it is served.

use std::sync::Arc;

use super::prefix_index::PrefixIndex;
use super::sign_in_paths::SignInPaths;
use super::{ClientCa, Filters, Rule};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct VirtualHost {
    /// The first that matches wins.
    pub rules: Vec<Rule>,
    /// The gateway's issuer is to provide the certificate: an HTTPS route names none, and no other brings a usable one.
    pub wants_certificate: bool,
    /// If there is a client CA, the proxy hands all of the host's requests to its agent.
    pub client_ca: Option<Arc<ClientCa>>,
    /// Its wildcard stands for any number of labels.
    pub any_depth: bool,
    /// For the responses to requests that no rule takes.
    pub unmatched: Filters,
    pub(super) index: Option<Box<PrefixIndex>>,
    pub(super) sign_in_paths: Option<Box<SignInPaths>>,
}

impl VirtualHost {
    /// Either may have no index yet.
    pub(super) fn has_same_rules_and_settings(&self, other: &Self) -> bool {
        let Self {
            rules,
            wants_certificate,
            client_ca,
            any_depth,
            unmatched,
            index: _,
            sign_in_paths: _,
        } = self;
        *wants_certificate == other.wants_certificate
            && *client_ca == other.client_ca
            && *any_depth == other.any_depth
            && *unmatched == other.unmatched
            && *rules == other.rules
    }

    /// Whether error pages stand in for responses that a proxy would otherwise give by itself.
    pub fn has_pages_for_refusals(&self) -> bool {
        let refuses_with_page = |rule: &Rule| {
            rule.action.forward().is_none() && !rule.response().error_pages().is_empty()
        };
        !self.unmatched.is_empty() || self.rules.iter().any(refuses_with_page)
    }

    /// Whether a guard signs browsers in. Its cookies then come with the requests of every route.
    pub fn has_sign_in(&self) -> bool {
        self.sign_in_paths.is_some()
    }

    pub(super) fn indexed(mut self) -> Self {
        self.rules.shrink_to_fit();
        Self {
            index: PrefixIndex::of(&self.rules).map(Box::new),
            sign_in_paths: SignInPaths::of(&self.rules).map(Box::new),
            ..self
        }
    }

    /// On a Gateway, a host's own rules come before a wildcard's longer ones.
    pub fn is_longest_first(&self) -> bool {
        self.rules
            .is_sorted_by_key(|rule| std::cmp::Reverse(rule.route.matcher.path.length()))
    }
}
