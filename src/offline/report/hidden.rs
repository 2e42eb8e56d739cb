//! Keeps the values of other namespaces' policies from a reader whose routes they apply to.

use super::Visible;
use crate::model::{
    Backend, BoundLimit, Connection, Cors, FilterChain, FilterKind, Forward, Kind, ObjectKey,
    Route, Table, find_filter,
};
use crate::offline::report::describe::{self, Setting};

/// In place of a value.
pub const HIDDEN: &str = "(set by another namespace)";

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub table: &'a Table,
    pub visible: Visible<'a>,
}

/// The settings of a backend, in words. `None` for one that is not set.
pub struct BackendSettings {
    pub timeout: Option<String>,
    pub idle_timeout: Option<String>,
    pub balance: Option<String>,
    pub health_check: Option<String>,
}

impl Reader<'_> {
    pub fn is_hidden(self, key: &ObjectKey) -> bool {
        key.kind == Kind::TrafficPolicy && !(self.visible)(&key.namespace)
    }

    /// `text` describes the filter of that kind.
    pub fn filter(self, chain: &FilterChain, kind: FilterKind, text: String) -> String {
        shown(text, self.is_hidden(chain.origin(kind)))
    }

    pub fn limit(self, held: &BoundLimit) -> String {
        shown(
            describe::limit(&held.limit),
            self.is_hidden(&held.declared_by),
        )
    }

    /// Of a route that forwards nothing, whose filters do not say where they come from.
    pub fn cors_of_reply(self, key: &ObjectKey, route: &Route, cors: &Cors) -> String {
        let policies = self.table.policies(key, route);
        let mut hidden = policies
            .iter()
            .filter(|applied| self.is_hidden(&applied.key));
        shown(
            describe::cors(cors),
            hidden.any(|it| it.policy.filters.cors() == Some(cors)),
        )
    }

    pub fn auto_rollback(self, key: &ObjectKey) -> Option<String> {
        let settings = self.table.auto_rollback(key)?;
        let is_of_hidden = |route: &std::sync::Arc<Route>| {
            let policies = self.table.policies(key, route);
            let mut all = policies.iter();
            all.any(|it| self.is_hidden(&it.key) && it.policy.auto_rollback == Some(settings))
        };
        let routes = self.table.entries().get(key)?.routes();
        Some(shown(settings.to_string(), routes.iter().any(is_of_hidden)))
    }

    pub fn settings(self, forward: &Forward) -> Vec<Setting> {
        let mut settings = describe::settings(forward);
        for setting in &mut settings {
            if setting
                .kind
                .is_some_and(|kind| self.is_hidden(forward.chain.origin(kind)))
            {
                setting.text = HIDDEN.into();
            }
        }
        settings
    }

    pub fn backend(self, forward: &Forward) -> BackendSettings {
        let Backend {
            connection,
            health_check,
            ..
        } = &*forward.backend;
        let chain = &forward.chain;
        // Each of these three may come from another level.
        let hidden: Vec<&Connection> = chain
            .origins
            .of(FilterKind::Connection)
            .filter(|key| self.is_hidden(key))
            .filter_map(|key| match self.table.entries().get(key)? {
                crate::model::Entry::Policy(policy) => find_filter!(policy.filters, Connection),
                _ => None,
            })
            .collect();
        let has = |is_same: &dyn Fn(&Connection) -> bool| hidden.iter().any(|it| is_same(it));
        BackendSettings {
            timeout: connection.timeout_ms.map(|value| {
                shown(
                    describe::duration(value),
                    has(&|it| it.timeout_ms == Some(value)),
                )
            }),
            idle_timeout: connection.idle_timeout_ms.map(|value| {
                shown(
                    describe::duration(value),
                    has(&|it| it.idle_timeout_ms == Some(value)),
                )
            }),
            balance: connection.balance.map(|value| {
                shown(
                    describe::balance(value),
                    has(&|it| it.balance == Some(value)),
                )
            }),
            health_check: health_check.as_ref().map(|check| {
                self.filter(
                    chain,
                    FilterKind::HealthCheck,
                    describe::health_check(check),
                )
            }),
        }
    }
}

fn shown(text: String, is_hidden: bool) -> String {
    if is_hidden { HIDDEN.into() } else { text }
}
