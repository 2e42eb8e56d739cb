//! What the reconcile loop knows after a pass. Everything else in the operator reads this.

mod edit;
mod rollbacks;

pub use edit::{Edit, EditId, INTENDED_ANNOTATION, spec_digest};
pub use rollbacks::{
    Author, NamespaceRollbacks, ROLLBACK_LABEL, Resumed, Rollback, Rollbacks, StoredSpec,
    can_roll_back,
};

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, LazyLock},
};

use kube::api::ObjectMeta;
use serde_json::{Map, Value};
use tokio::{sync::watch, time::Instant};

use crate::api::Status;
use crate::cluster::bundle::Ack;
use crate::cluster::discovery::ServiceKey;
use crate::compiler::{Compiled, Object, Settings, Snapshot, Verdict};
use crate::model::{Name, ObjectKey, Table};

/// An object as the cluster has it.
#[derive(Clone, Debug)]
pub struct Observed {
    pub object: Arc<Object>,
    pub resource_version: Box<str>,
    /// For another project's kind, which has no such conditions, they are kept only in memory.
    pub status: Arc<Status>,
    /// The status that another project's kind has in the cluster, as JSON.
    pub foreign_status: Option<Arc<str>>,
    /// The namespace that is to have its hosts when it releases them.
    pub hand_over_to: Option<Name>,
    /// Kept only for Domains and Plugins, whose own controllers need it.
    pub detail: Option<Box<Detail>>,
    pub edit: Edit,
}

impl Observed {
    pub fn edit_id(&self) -> EditId {
        EditId::of(&self.object, &self.edit)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Detail {
    /// Without managed fields, and with only our own annotations.
    pub metadata: ObjectMeta,
    /// The status fields besides `observedGeneration` and `conditions`.
    pub status: Map<String, Value>,
}

#[derive(Debug)]
pub struct View {
    /// Only the leader may write anything. Standbys have a view too, to serve the API from.
    pub leading: bool,
    /// This replica led until the API server refused it the Lease. It may still write statuses, to say so.
    pub is_locked_out: bool,
    /// The objects that have a verdict, or lack one only because they are rolled back.
    pub observed: BTreeMap<ObjectKey, Arc<Observed>>,
    /// Other controllers' Ingresses, and Gateway API's other objects, which may have a status of ours.
    pub without_verdict: BTreeMap<ObjectKey, Arc<Observed>>,
    pub rollbacks: Arc<Rollbacks>,
    /// With the earlier specs of the objects that are rolled back.
    pub snapshot: Arc<Snapshot>,
    pub settings: Arc<Settings>,
    /// The cluster's objects as they stand. The same `Arc` until one of them changes.
    pub compiled: Arc<Compiled>,
    /// The table that the ConfigMaps hold: `compiled.table`, unless the [`Directive`] says otherwise or a write failed.
    pub published: Option<Published>,
    /// Whether `published` is what this pass wanted published.
    pub in_step: bool,
    /// Whether the [`Directive`] keeps changes back.
    pub held: bool,
    /// The live agents.
    pub agents: Vec<Ack>,
    /// Stock proxies serve the ConfigMaps, so it is no fault that no agent reports.
    pub agentless: bool,
    pub unready: Arc<Unready>,
    /// Whether EndpointSlices can be read.
    pub knows_pods: bool,
    /// Why `published` is not in step, in the API server's words.
    pub publish_error: Option<String>,
    /// The objects that the API server's refusals keep from working, or from being up to date, and how.
    pub blocked: Arc<HashMap<ObjectKey, Arc<str>>>,
}

impl View {
    /// Each of `observed` with its verdict. That of a rolled-back object is on its earlier spec.
    pub fn with_verdicts(&self) -> impl Iterator<Item = (&ObjectKey, &Arc<Observed>, &Verdict)> {
        static NONE: LazyLock<Verdict> = LazyLock::new(Verdict::default);
        let mut verdicts = self.compiled.verdicts.iter().peekable();
        self.observed.iter().map(move |(key, observed)| {
            while verdicts.next_if(|(other, _)| *other < key).is_some() {}
            let verdict = verdicts.next_if(|(other, _)| *other == key);
            (
                key,
                observed,
                verdict.map_or(&*NONE, |(_, verdict)| verdict),
            )
        })
    }

    /// The cluster's object, also if it has no verdict.
    pub fn in_cluster(&self, key: &ObjectKey) -> Option<&Arc<Observed>> {
        self.observed
            .get(key)
            .or_else(|| self.without_verdict.get(key))
    }

    /// The spec that `compiled.table` goes by for this object, if it goes by any.
    pub fn in_force(&self, key: &ObjectKey) -> Option<&Arc<Object>> {
        if let Some(accepted) = self.compiled.memory.get(key) {
            return Some(&accepted.object);
        }
        let is_accepted = self
            .compiled
            .verdicts
            .get(key)
            .is_some_and(|verdict| verdict.refused.is_empty());
        // Other projects' kinds are served in part. A refused spec of ours only closes its matches,
        // and may hold a secret that must not be stored.
        let is_served_in_part =
            !key.kind.is_own() && self.compiled.table.entries().contains_key(key);
        if is_accepted || is_served_in_part {
            self.snapshot.objects.get(key)
        } else {
            None
        }
    }
}

/// The ports of Services that have no ready pod, and since when. The port 0 stands for all.
pub type Unready = HashMap<ServiceKey, Vec<(u16, Instant)>>;

#[derive(Clone, Debug)]
pub struct Published {
    /// What agents acknowledge. Equal tables have equal checksums.
    pub checksum: String,
    pub table: Arc<Table>,
    /// `table` without what only stands in for deleted objects.
    pub revision: Arc<Table>,
}

/// `None` until every watch has synced.
pub type Views = watch::Receiver<Option<Arc<View>>>;

/// What the loop is to publish.
#[derive(Clone, Debug, Default)]
pub enum Directive {
    /// Publish each new table at once.
    #[default]
    Follow,
    /// This table, less what its namespaces have lost. Objects that differ from it are `Held`.
    Hold(Arc<Table>),
    /// Respond with 503 to every request.
    Unpublished,
}
