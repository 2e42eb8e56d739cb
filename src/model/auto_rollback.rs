//! The objects that a policy's `autoRollback` holds for.

use super::{AutoRollback, Entry, Kind, ObjectKey, Table};

impl Table {
    pub fn has_auto_rollback(&self) -> bool {
        let from_policies = self
            .entries()
            .range(ObjectKey::new(Kind::TrafficPolicy, "", "")..);
        from_policies
            .take_while(|(key, _)| key.kind == Kind::TrafficPolicy)
            .any(|(_, entry)| matches!(entry, Entry::Policy(policy) if policy.auto_rollback.is_some()))
    }

    /// An object is rolled back whole, so the first of its rules that has the setting decides.
    pub fn auto_rollback(&self, key: &ObjectKey) -> Option<AutoRollback> {
        let mut routes = self.entries().get(key)?.routes().iter();
        routes.find_map(|route| self.policies(key, route).auto_rollback())
    }

    pub fn auto_rollback_targets(&self) -> Vec<(&ObjectKey, AutoRollback)> {
        if !self.has_auto_rollback() {
            return Vec::new();
        }
        self.entries()
            .keys()
            .filter_map(|key| Some((key, self.auto_rollback(key)?)))
            .collect()
    }
}
