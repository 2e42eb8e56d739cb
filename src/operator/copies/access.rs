//! Lets each set of gateway pods get the Secrets that it serves with, by their names, and no others.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::api::rbac::v1::{PolicyRule, Role, RoleBinding, RoleRef, Subject};
use kube::{Api, Client};
use tokio::time::Instant;

use crate::cluster::bundle::{
    self, ACCESS_LABEL, SECRET_LIST_NAME, SecretList, SecretNeeds, Source,
};
use crate::model::{ObjectKey, Table};
use crate::operator::leader::Leadership;
use crate::operator::owned::{Owned, WriteError};
use crate::operator::provisioner::workload_name;

/// The ServiceAccount of the chart's own pods. A Gateway's has the name of its Deployment.
const CHART_ACCOUNT: &str = "pointsman-gateway";
/// How often the cluster is read for what someone else has changed.
const REPAIR_INTERVAL: Duration = Duration::from_secs(10);

pub struct SecretAccess {
    namespace: String,
    roles: Owned<Role>,
    bindings: Owned<RoleBinding>,
    lists: Owned<ConfigMap>,
    /// What the newest table needs.
    needed: SecretNeeds,
    /// `needed`, and what earlier tables need until the newest is published.
    granted: SecretNeeds,
    list: SecretList,
    /// The list as it was last written.
    announced: SecretList,
    repair_at: Instant,
}

impl SecretAccess {
    pub fn new(client: &Client, namespace: &str) -> Self {
        Self {
            namespace: namespace.into(),
            roles: Owned::new(Api::namespaced(client.clone(), namespace)),
            bindings: Owned::new(Api::namespaced(client.clone(), namespace)),
            lists: Owned::new(Api::namespaced(client.clone(), namespace)),
            needed: SecretNeeds::new(),
            granted: SecretNeeds::new(),
            list: SecretList::default(),
            announced: SecretList::default(),
            repair_at: Instant::now(),
        }
    }

    /// Whether agents have been told of this version of it.
    pub fn is_announced(&self, source: &Source) -> bool {
        self.list.0.get(source) == self.announced.0.get(source)
    }

    /// Call this before `table` is published. `list` has the Secrets that exist.
    pub async fn grant(
        &mut self,
        table: &Table,
        list: SecretList,
        leadership: &Leadership,
    ) -> Result<(), WriteError> {
        self.needed = bundle::secret_needs(table, &list);
        for (gateway, sources) in &self.needed {
            self.granted
                .entry(gateway.clone())
                .or_default()
                .extend(sources.iter().cloned());
        }
        self.list = list;
        self.write(leadership).await
    }

    /// Once that table is published, takes back what only earlier ones needed. Returns when to come back.
    pub async fn collect(&mut self, leadership: &Leadership) -> Result<Instant, WriteError> {
        if self.granted != self.needed || self.repair_at <= Instant::now() {
            self.granted.clone_from(&self.needed);
            self.write(leadership).await?;
        }
        let wanted: BTreeSet<_> = self
            .grants()
            .into_keys()
            .map(|account| role_name(&account))
            .collect();
        let grace = |name: &str| (!wanted.contains(name)).then_some(Duration::ZERO);
        let next_role = self.roles.collect(grace, leadership).await?;
        let next_binding = self.bindings.collect(grace, leadership).await?;
        Ok(next_role
            .into_iter()
            .chain(next_binding)
            .fold(self.repair_at, Instant::min))
    }

    async fn write(&mut self, leadership: &Leadership) -> Result<(), WriteError> {
        if self.repair_at <= Instant::now() {
            tokio::join!(
                self.roles.read_again(ACCESS_LABEL),
                self.bindings.read_again(ACCESS_LABEL),
                self.lists.read_again(ACCESS_LABEL),
            );
            self.repair_at = Instant::now() + REPAIR_INTERVAL;
        }
        let mut result = Ok(());
        for (account, sources) in self.grants() {
            result = result.and(
                self.roles
                    .ensure(role(&account, &sources), leadership)
                    .await,
            );
            result = result.and(
                self.bindings
                    .ensure(binding(&account, &self.namespace), leadership)
                    .await,
            );
        }
        // Agents wait for the first list. So none takes the place of an older pod before it may read its certificates.
        if result.is_ok() || self.lists.has(SECRET_LIST_NAME) {
            self.lists
                .ensure(self.list.to_config_map(), leadership)
                .await?;
            self.announced.clone_from(&self.list);
        }
        result
    }

    /// The Secrets of each ServiceAccount. No list is empty, as a rule with no names would allow every Secret.
    fn grants(&self) -> BTreeMap<String, Vec<Source>> {
        let mut grants = BTreeMap::new();
        for (gateway, sources) in &self.granted {
            let listed: Vec<_> = sources
                .iter()
                .filter(|source| self.list.0.contains_key(source))
                .cloned()
                .collect();
            if !listed.is_empty() {
                grants.insert(account_name(gateway.as_ref()), listed);
            }
        }
        grants
    }
}

fn account_name(gateway: Option<&ObjectKey>) -> String {
    gateway.map_or_else(|| CHART_ACCOUNT.into(), workload_name)
}

fn role_name(account: &str) -> String {
    format!("{account}-secrets")
}

fn role(account: &str, sources: &[Source]) -> Role {
    let rule = PolicyRule {
        api_groups: Some(vec![String::new()]),
        resources: Some(vec!["secrets".into()]),
        resource_names: Some(sources.iter().map(Source::secret_name).collect()),
        verbs: vec!["get".into()],
        ..PolicyRule::default()
    };
    Role {
        metadata: bundle::labelled(role_name(account), ACCESS_LABEL, "true"),
        rules: Some(vec![rule]),
    }
}

fn binding(account: &str, namespace: &str) -> RoleBinding {
    let subject = Subject {
        kind: "ServiceAccount".into(),
        name: account.into(),
        namespace: Some(namespace.into()),
        api_group: None,
    };
    RoleBinding {
        metadata: bundle::labelled(role_name(account), ACCESS_LABEL, "true"),
        role_ref: RoleRef {
            kind: "Role".into(),
            name: role_name(account),
            ..RoleRef::default()
        },
        subjects: Some(vec![subject]),
    }
}
