//! What routing must know of a guard that signs browsers in.

use serde::{Deserialize, Serialize};

use super::{Name, PathMatch, PathPrefix, RequestTarget};

/// Parts the guard's id from the rest of a `state` parameter.
pub const STATE_SEPARATOR: char = '.';

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SignIn {
    /// The same for guards that can use each other's sessions.
    pub id: Name,
    /// Both paths are under the route's prefix, unless they are given.
    pub callback_path: Option<PathPrefix>,
    pub sign_out_path: Option<PathPrefix>,
}

/// A request that the guard responds to itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SignInStep {
    Callback,
    SignOut,
}

impl SignInStep {
    pub const ALL: [Self; 2] = [Self::Callback, Self::SignOut];
}

impl SignIn {
    pub fn path(&self, step: SignInStep, route_prefix: &PathPrefix) -> PathPrefix {
        let (given, default) = match step {
            SignInStep::Callback => (&self.callback_path, "/oauth2/callback"),
            SignInStep::SignOut => (&self.sign_out_path, "/oauth2/sign_out"),
        };
        let default = || PathPrefix::from_checked(&[route_prefix.as_str(), default].concat());
        given.clone().unwrap_or_else(default)
    }

    pub fn step(&self, route_prefix: &PathPrefix, target: &RequestTarget) -> Option<SignInStep> {
        SignInStep::ALL.into_iter().find(|step| {
            target.matches(&PathMatch {
                prefix: self.path(*step, route_prefix),
                exact: true,
                trailing_slash: false,
            })
        })
    }

    /// Whether a callback's `state` claims to come from this guard.
    pub fn is_named_in(&self, state: &str) -> bool {
        state
            .split_once(STATE_SEPARATOR)
            .is_some_and(|(id, _)| id == &*self.id)
    }
}
