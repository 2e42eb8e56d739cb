//! Follows the bundle and the Secret copies, and says what the proxy should serve.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client, ResourceExt, runtime::watcher::Config};
use tokio::{sync::watch, time::Instant};

use crate::cluster::bundle::{
    self, BUNDLE_LABEL, INDEX_KEY, Index, SECRET_LIST_NAME, SHARD_KEY, SecretFetcher, SecretList,
};
use crate::cluster::bundle::{Shard, Source};
use crate::cluster::{self, Delta, sleep_until};
use crate::model::Engine;
use crate::model::SecretValues;
use crate::model::x509::{self, Leaf};
use crate::model::{CA_KEY, EVERY_KEY, ObjectKey, SecretName, Table};
use crate::proxy::State;
use crate::render::KeyPair;

/// Copies are written before the index, but they are fetched apart and may arrive after it.
const COPY_PATIENCE: Duration = Duration::from_secs(2);

/// A table with its certificates.
#[derive(Clone, Default)]
pub struct Desired {
    pub checksum: String,
    pub table: Arc<Table>,
    pub certificates: BTreeMap<Source, KeyPair>,
    /// The table's default certificate. It stays if a copy with the same names is chosen for hosts.
    pub default_pair: Option<KeyPair>,
    /// The PEM of the CAs that hosts ask their clients for.
    pub authorities: BTreeMap<SecretName, Arc<str>>,
    /// Objects whose Secrets have not come. They fail closed.
    pub lacking: Vec<ObjectKey>,
}

/// The Secrets that have reached the gateway.
pub struct Secrets<'a> {
    pub values: &'a SecretValues,
    pub pairs: &'a BTreeMap<Source, KeyPair>,
}

impl Desired {
    /// `is_expected` says whether the gateway is to get a Secret at all.
    pub fn new(
        checksum: String,
        table: Arc<Table>,
        Secrets { values, pairs }: Secrets<'_>,
        is_expected: impl Fn(&SecretName) -> bool,
    ) -> Self {
        let brought = table.certificates();
        let is_used = |source: &Source| match source {
            Source::Copy(name) => brought.contains(name),
            Source::Issued(host) => table
                .virtual_hosts()
                .get(host)
                .is_some_and(|virtual_host| virtual_host.wants_certificate),
        };
        let certificates = pairs.iter().filter(|(source, _)| is_used(source));
        let certificates = certificates.map(|(source, pair)| (source.clone(), pair.clone()));
        let missing = table.secret_uses().filter(|(_, name, key)| {
            let data = values.get(name);
            data.is_none_or(|data| *key != EVERY_KEY && !data.contains_key(*key))
                && is_expected(name)
        });
        let mut lacking: BTreeSet<_> = missing.map(|(object, ..)| object).collect();
        let dependents = table.dependents(&lacking);
        lacking.extend(dependents.into_iter().map(|(route, _)| route));
        let authorities = table.routes_in_scope().filter_map(|(_, route)| {
            let authority = route.client_ca.as_ref()?;
            let name = (authority.namespace.clone(), authority.secret.clone());
            let pem = str::from_utf8(values.get(&name)?.get(CA_KEY)?).ok()?;
            Some((name, x509::with_separate_blocks(pem).into()))
        });
        let default_pair = table
            .default_certificate()
            .and_then(|name| pairs.get(&Source::Copy(name.clone())));
        Self {
            checksum,
            certificates: certificates.collect(),
            default_pair: default_pair.cloned(),
            authorities: authorities.collect(),
            lacking: lacking.into_iter().cloned().collect(),
            table: table.clone(),
        }
    }

    /// With a name by which Caddy knows it.
    pub fn default_certificate(&self) -> Option<(&KeyPair, String)> {
        let pair = self.default_pair.as_ref()?;
        let Leaf {
            dns_names,
            common_name,
            addresses,
            ..
        } = Leaf::parse(pair.certificate.as_bytes())?;
        let mut names = dns_names
            .into_iter()
            .chain(common_name)
            .chain(addresses.iter().map(ToString::to_string));
        Some((pair, names.find(|name| !name.is_empty())?.to_lowercase()))
    }
}

enum Change {
    Index(Delta<Index>),
    EarlyIndex(Delta<Index>),
    /// A damaged shard is `None`.
    Shards(Delta<(String, Option<Shard>)>),
}

#[derive(Default)]
struct Known {
    gateway: Option<ObjectKey>,
    index: Option<Index>,
    /// `None` until it is known whether there is one.
    early_index: Option<Option<Index>>,
    shards: HashMap<String, Shard>,
    /// The shards that the cluster has now.
    present: HashSet<String>,
    /// Of the Secrets that have one.
    pairs: BTreeMap<Source, KeyPair>,
    /// The newest whole table, its index, and when it was put together.
    table: Option<(Arc<Table>, Index, Instant)>,
}

/// A bundle that is missing or damaged changes nothing: the proxy keeps what it has.
pub async fn follow(
    client: Client,
    namespace: String,
    engine: Engine,
    gateway: Option<ObjectKey>,
    wanted: watch::Sender<Option<Arc<Desired>>>,
    state: Arc<State>,
) {
    let maps = Api::<ConfigMap>::namespaced(client.clone(), &namespace);
    let named = |name: &str| Config::default().fields(&format!("metadata.name={name}"));
    let index = |name: &str| cluster::watch(maps.clone(), named(name), read_index);
    let all_shards = Config::default()
        .labels(&format!("{BUNDLE_LABEL}=shard"))
        .page_size(10);
    let mut changes = stream::select_all([
        index(&bundle::index_name(engine))
            .map(Change::Index)
            .boxed(),
        index(bundle::EARLY_INDEX_NAME)
            .map(Change::EarlyIndex)
            .boxed(),
        cluster::watch(maps.clone(), all_shards, read_shard)
            .map(Change::Shards)
            .boxed(),
    ]);
    let mut lists = cluster::watch(maps.clone(), named(SECRET_LIST_NAME), |map| {
        SecretList::of(&map)
    })
    .boxed();
    let mut fetcher = SecretFetcher::new(Api::namespaced(client, &namespace));
    let mut known = Known {
        gateway,
        ..Known::default()
    };
    let mut due = None;
    // Whether the proxy has yet to be told of a new table or new Secrets.
    let mut has_news = false;
    loop {
        let mut new_secrets = false;
        tokio::select! {
            Some(change) = changes.next() => {
                known.apply(change);
                if !known.assemble() {
                    continue;
                }
                known.ask(&mut fetcher);
                has_news = true;
            }
            Some(delta) = lists.next() => {
                let Some(list) = newest_list(delta, &fetcher) else { continue };
                new_secrets = fetcher.set_list(list);
                known.ask(&mut fetcher);
            }
            has_changed = fetcher.fetch() => new_secrets = has_changed,
            () = sleep_until(due) => {}
        }
        if new_secrets {
            known.pairs = key_pairs(&fetcher, &known.pairs);
            state.secrets.store(Arc::new(secret_values(&fetcher)));
            has_news = true;
        }
        // A pod that turned ready without its certificates would take traffic from pods that have them.
        if !has_news || (wanted.borrow().is_none() && !fetcher.is_settled()) {
            due = None;
            continue;
        }
        let Some((next, assembled)) = known.wanted(&state.secrets.load(), &fetcher) else {
            continue;
        };
        let is_new = |key| {
            wanted
                .borrow()
                .as_ref()
                .is_none_or(|before| before.lacking.binary_search(key).is_err())
        };
        // Under a stream of changes, the wait still ends.
        due = (!fetcher.is_settled() || next.lacking.iter().any(is_new))
            .then(|| due.unwrap_or(assembled + COPY_PATIENCE))
            .filter(|due| *due > Instant::now());
        if due.is_none() {
            wanted.send_replace(Some(Arc::new(next)));
            has_news = false;
        }
    }
}

/// A list that is missing or damaged changes nothing.
fn newest_list(delta: Delta<SecretList>, fetcher: &SecretFetcher) -> Option<SecretList> {
    match delta {
        Delta::Put(list) => Some(list),
        Delta::All(found) if found.is_empty() && fetcher.list().is_none() => {
            tracing::info!("waiting for the operator to write the ConfigMap {SECRET_LIST_NAME}");
            None
        }
        Delta::All(mut found) => found.pop(),
        Delta::Gone(_) | Delta::Interrupted | Delta::Refused => None,
    }
}

/// Those that are as in `earlier` share its memory.
fn key_pairs(
    fetcher: &SecretFetcher,
    earlier: &BTreeMap<Source, KeyPair>,
) -> BTreeMap<Source, KeyPair> {
    let pairs = fetcher.held().iter().filter_map(|(source, secret)| {
        let pair = key_pair(&secret.data)?;
        let same = earlier.get(source).filter(|earlier| **earlier == pair);
        Some((source.clone(), same.cloned().unwrap_or(pair)))
    });
    pairs.collect()
}

pub fn key_pair(data: &BTreeMap<String, Vec<u8>>) -> Option<KeyPair> {
    let text = |key: &str| str::from_utf8(data.get(key)?).ok();
    Some(KeyPair {
        certificate: x509::with_separate_blocks(text("tls.crt")?).into(),
        key: text("tls.key")?.into(),
    })
}

fn secret_values(fetcher: &SecretFetcher) -> SecretValues {
    let copies = fetcher
        .held()
        .iter()
        .filter_map(|(source, secret)| match source {
            Source::Copy(name) => Some((name.clone(), secret.data.clone())),
            Source::Issued(_) => None,
        });
    copies.collect()
}

fn read_index(map: ConfigMap) -> Option<Index> {
    let text = map
        .data
        .as_ref()
        .and_then(|data| data.get(INDEX_KEY))
        .map_or("", String::as_str);
    Index::parse(text)
        .inspect_err(|error| tracing::warn!(%error, "ignoring the index"))
        .ok()
}

fn read_shard(map: ConfigMap) -> Option<(String, Option<Shard>)> {
    let id = bundle::shard_id(&map.name_any())?.to_owned();
    let text = map
        .data
        .as_ref()
        .and_then(|data| data.get(SHARD_KEY))
        .map_or("", String::as_str);
    let shard = Shard::parse(&id, text)
        .inspect_err(|error| tracing::warn!(%error, "ignoring a shard"))
        .ok();
    Some((id, shard))
}

impl Known {
    fn apply(&mut self, change: Change) {
        match change {
            Change::Index(Delta::Put(index)) => self.index = Some(index),
            Change::Index(Delta::All(mut found)) => self.index = found.pop().or(self.index.take()),
            Change::EarlyIndex(Delta::Put(index)) => self.early_index = Some(Some(index)),
            Change::EarlyIndex(Delta::All(mut found)) => self.early_index = Some(found.pop()),
            Change::EarlyIndex(Delta::Gone(_)) => self.early_index = Some(None),
            Change::Shards(Delta::Put((id, shard))) => self.add_shard(id, shard),
            Change::Shards(Delta::Gone((id, _))) => drop(self.present.remove(&id)),
            Change::Shards(Delta::All(all)) => {
                self.present.clear();
                for (id, shard) in all {
                    self.add_shard(id, shard);
                }
            }
            Change::Index(_) | Change::EarlyIndex(_) | Change::Shards(_) => {}
        }
        let indexes = || {
            self.index
                .iter()
                .chain(self.early_index.iter().flatten())
                .chain(self.table.as_ref().map(|(_, index, _)| index))
        };
        self.shards.retain(|id, _| {
            self.present.contains(id) || indexes().any(|index| index.shards.contains(id))
        });
    }

    fn ask(&self, fetcher: &mut SecretFetcher) {
        if let Some(((table, ..), list)) = self.table.as_ref().zip(fetcher.list()) {
            let needed = bundle::secret_needs(table, list).remove(&self.gateway);
            fetcher.set_needed(needed.unwrap_or_default());
        }
    }

    /// An id names its content, so a shard that is known stays as it is.
    fn add_shard(&mut self, id: String, shard: Option<Shard>) {
        if let Some(mut shard) = shard {
            if let Some((table, ..)) = &self.table {
                shard.share_with(table);
            }
            self.shards.entry(id.clone()).or_insert(shard);
        }
        self.present.insert(id);
    }

    /// Says whether there is a new table.
    fn assemble(&mut self) -> bool {
        let is_new = |index: &&Index| {
            self.table
                .as_ref()
                .is_none_or(|(_, earlier, _)| earlier.checksum != index.checksum)
        };
        let newest = self
            .early_index
            .as_ref()
            .and_then(|early| early.as_ref().or(self.index.as_ref()));
        let Some(index) = newest.filter(is_new) else {
            return false;
        };
        let find = |id: &str| self.shards.get(id);
        let table = match &self.table {
            Some((table, earlier, _)) => index.assemble_from(earlier, table, find),
            None => index.assemble(find),
        };
        let Some(table) = table else { return false };
        self.table = Some((
            Arc::new(table).served_by(self.gateway.as_ref()),
            index.clone(),
            Instant::now(),
        ));
        true
    }

    fn wanted(&self, values: &SecretValues, fetcher: &SecretFetcher) -> Option<(Desired, Instant)> {
        let (table, Index { checksum, .. }, assembled) = self.table.as_ref()?;
        let secrets = Secrets {
            values,
            pairs: &self.pairs,
        };
        let is_expected = |name: &SecretName| fetcher.needs(&Source::Copy(name.clone()));
        let desired = Desired::new(checksum.clone(), table.clone(), secrets, is_expected);
        Some((desired, *assembled))
    }
}
