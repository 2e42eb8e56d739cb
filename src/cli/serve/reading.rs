//! Reads the files, and again whenever they change.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::ensure;
use tokio::sync::mpsc;

use super::stand_in::ServiceFlag;
use crate::agent::Files;
use crate::cli::{findings, output};
use crate::cluster::Delta;
use crate::cluster::discovery::{Change, Directory, Service, service_for};
use crate::compiler::{Settings, Snapshot};
use crate::model::{ObjectKey, SecretValues, Table};
use crate::offline::manifests;

/// A file is read once it has stayed the same for this long, so that it is not read half written.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

pub struct Reading {
    pub paths: Vec<PathBuf>,
    pub namespace: String,
    pub services: Vec<ServiceFlag>,
    pub gateway: Option<ObjectKey>,
    pub settings: Settings,
}

/// What shows that a file has changed.
#[derive(PartialEq)]
pub struct Stamp {
    path: PathBuf,
    bytes: Option<u64>,
    modified: Option<SystemTime>,
}

impl Reading {
    pub fn stamps(&self) -> Vec<Stamp> {
        let files = manifests::find_files(&self.paths).unwrap_or_default();
        let stamp = |path: PathBuf| {
            let metadata = path.metadata().ok();
            Stamp {
                bytes: metadata.as_ref().map(|it| it.len()),
                modified: metadata.and_then(|it| it.modified().ok()),
                path,
            }
        };
        files.into_iter().map(|file| stamp(file.path)).collect()
    }

    /// `None` if they have errors, which it has printed.
    pub fn read(&self) -> anyhow::Result<Option<Files>> {
        let mut secrets = SecretValues::default();
        let manifests = findings::read_with(&self.paths, &self.namespace, |object| {
            if object["apiVersion"] == "v1"
                && object["kind"] == "Secret"
                && let Some(data) = manifests::secret_data(object)
            {
                secrets.insert(manifests::name_of(object, &self.namespace), Arc::new(data));
            }
        })?;
        let snapshot = &manifests.objects.snapshot;
        let compiled = manifests.objects.compile(&self.settings);
        findings::note_passed_over(&manifests, &compiled);
        if findings::report_aside(&manifests::findings(&manifests, snapshot, &compiled, None)) {
            return Ok(None);
        }
        let table = compiled.table;
        match (&self.gateway, table.gateways().first()) {
            (Some(gateway), _) => ensure!(
                table.gateways().contains(gateway),
                "{gateway} is not in the files, or is not accepted"
            ),
            (None, Some(gateway)) => output::note(&format!(
                "{gateway} has listeners of its own; give --gateway to serve it"
            )),
            (None, None) => {}
        }
        for (namespace, name) in table
            .secrets()
            .keys()
            .filter(|it| !secrets.contains_key(*it))
        {
            output::note(&format!(
                "the Secret {namespace}/{name} is not in the files; add it"
            ));
        }
        Ok(Some(Files {
            directory: self.directory(snapshot, &table.served_by(self.gateway.as_ref())),
            table,
            secrets,
        }))
    }

    /// A Service that nothing stands in for has no pod.
    fn directory(&self, snapshot: &Snapshot, table: &Table) -> Directory {
        let mut directory = Directory::default();
        directory.balance = self.settings.balance;
        directory.apply(Change::Slices(Delta::All(Vec::new())));
        let mut named = BTreeSet::new();
        for backend in table.backends() {
            named.extend(backend.endpoints.iter().filter_map(|endpoint| {
                service_for(
                    &endpoint.host,
                    endpoint.namespace.as_deref().unwrap_or_default(),
                )
                .filter(|_| endpoint.names_service())
            }));
        }
        let given: BTreeSet<_> = self.services.iter().map(|it| &it.service).collect();
        let all = snapshot
            .services
            .keys()
            .chain(&named)
            .chain(given.iter().copied());
        for key in BTreeSet::from_iter(all) {
            let mut service = snapshot.services.get(key).cloned().unwrap_or_default();
            service.addresses.clear();
            if given.contains(key) {
                service = Service {
                    external_name: None,
                    ..service
                };
            } else if named.contains(key) && service.external_name.is_none() {
                let (namespace, name) = key;
                output::note(&format!(
                    "requests to the Service {namespace}/{name} get 503; give --service {namespace}/{name}=IP:PORT"
                ));
            }
            directory.apply(Change::Services(Delta::Put((key.clone(), service))));
        }
        for flag in &self.services {
            let known = directory.stand_ins.entry(flag.service.clone()).or_default();
            known.push(flag.stand_in);
        }
        directory
    }

    /// Sends `first`, and then each later state that has no errors.
    pub fn follow(&self, first: Files, mut read: Vec<Stamp>, edits: &mpsc::Sender<Files>) {
        let can_read_again = !self.paths.iter().any(|path| path == Path::new("-"));
        let mut next = Some(first);
        let mut seen = self.stamps();
        while next
            .take()
            .is_none_or(|files| edits.blocking_send(files).is_ok())
        {
            std::thread::sleep(LOOK_INTERVAL);
            let earlier = std::mem::replace(&mut seen, self.stamps());
            if !can_read_again || seen != earlier || seen == read {
                continue;
            }
            read = earlier;
            next = self.read().unwrap_or_else(|error| {
                tracing::error!("{error:#}");
                None
            });
            if next.is_none() {
                tracing::warn!("the files have errors, so their last good state is still served");
            }
        }
    }
}
