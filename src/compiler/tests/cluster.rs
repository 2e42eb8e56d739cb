//! A cluster to apply objects to, compiled as the operator compiles it.

use serde_json::{Value, json};

use crate::api::VerificationStatus;
use crate::cluster::discovery::Service;
use crate::compiler::{
    Compiled, Memory, Object, Previous, Problem, Reason, Settings, Snapshot, Verdict, compile,
    recompile,
};
use crate::model::{Kind, ObjectKey, Outcome, Request};

/// Objects are named `namespace/name`. Each is newer than those applied before it.
#[derive(Default)]
pub struct Cluster {
    pub snapshot: Snapshot,
    pub settings: Settings,
    pub compiled: Compiled,
    compiled_from: (Snapshot, Settings),
    clock: i64,
}

pub fn key(kind: Kind, path: &str) -> ObjectKey {
    let (namespace, name) = path.split_once('/').unwrap_or(("", path));
    ObjectKey::new(kind, namespace, name)
}

impl Cluster {
    /// Creates or edits an object, without compiling.
    pub fn stage(&mut self, kind: Kind, path: &str, spec: Value) -> ObjectKey {
        let key = key(kind, path);
        self.clock += 1;
        let known = self.snapshot.objects.get(&key);
        let (generation, created) = known.map_or((1, self.clock), |known| {
            (known.generation + 1, known.created)
        });
        self.snapshot.insert(Object::new(
            key.clone(),
            &format!("uid-{created}"),
            generation,
            created,
            &spec,
        ));
        key
    }

    pub fn apply(&mut self, kind: Kind, path: &str, spec: Value) -> ObjectKey {
        let key = self.stage(kind, path, spec);
        self.compile();
        key
    }

    pub fn delete(&mut self, key: &ObjectKey) {
        self.snapshot
            .objects
            .remove(key)
            .expect("an object to delete");
        self.snapshot.verifications.remove(key);
        self.compile();
    }

    /// Also checks that compiling only what changed gives the same, and that a second pass, as after a restart,
    /// changes nothing.
    pub fn compile(&mut self) {
        let whole = compile(&self.snapshot, &self.compiled.memory, &self.settings);
        let previous = std::mem::replace(&mut self.compiled, whole);
        let (before, settings) = std::mem::replace(
            &mut self.compiled_from,
            (self.snapshot.clone(), self.settings.clone()),
        );
        if settings == self.settings {
            let memory = &previous.memory;
            let earlier = Previous {
                compiled: &previous,
                snapshot: &before,
                memory,
            };
            let quick = recompile(&self.snapshot, memory, &settings, earlier);
            let whole = &self.compiled;
            quick.table.reuse_virtual_hosts(&previous.table);
            assert_eq!(
                (&quick.table, quick.table.virtual_hosts()),
                (&whole.table, whole.table.virtual_hosts())
            );
            assert_eq!(
                (&quick.verdicts, &quick.wanted_secrets, &quick.plugin_uses),
                (&whole.verdicts, &whole.wanted_secrets, &whole.plugin_uses)
            );
            let held = |compiled: &Compiled| {
                let held = compiled.memory.iter().map(|(key, last)| {
                    (
                        key.clone(),
                        (last.object.generation, last.hosts.clone(), last.cost),
                    )
                });
                held.collect::<std::collections::BTreeMap<_, _>>()
            };
            assert_eq!(held(&quick), held(whole));
            assert_eq!(
                Vec::from_iter(quick.usages()),
                Vec::from_iter(whole.usages())
            );
            // The next compile starts from the quick one, so that what it keeps is tested too.
            self.compiled = quick;
        }
        let again = compile(&self.snapshot, &self.compiled.memory, &self.settings);
        assert_eq!(again.table, self.compiled.table);
        assert_eq!(again.verdicts, self.compiled.verdicts);
    }

    /// Compiles as a new process does, which knows only `memory`.
    pub fn restart(&mut self, memory: &Memory) {
        self.compiled = compile(&self.snapshot, memory, &self.settings);
        self.compiled_from = (self.snapshot.clone(), self.settings.clone());
    }

    /// A mapping of `host` to a Service that exists, with the fields of `more`.
    pub fn map(&mut self, path: &str, host: &str, more: Value) -> ObjectKey {
        let service = (
            key(Kind::ServiceDomainMapping, path).namespace,
            "web".into(),
        );
        self.snapshot
            .services
            .insert(service, Service::with_port(80));
        let (subdomain, domain) = host
            .strip_prefix("*.")
            .map_or(("", host), |domain| ("*", domain));
        let spec =
            json!({"domain": domain, "subdomain": subdomain, "service": "web", "internalPort": 80});
        self.apply(Kind::ServiceDomainMapping, path, merged(spec, more))
    }

    /// A verified Domain, with the fields of `more`.
    pub fn own(&mut self, path: &str, domain: &str, more: Value) -> ObjectKey {
        self.snapshot
            .verifications
            .insert(key(Kind::Domain, path), VerificationStatus::Verified);
        self.apply(Kind::Domain, path, merged(json!({"domain": domain}), more))
    }

    pub fn verdict(&self, key: &ObjectKey) -> &Verdict {
        &self.compiled.verdicts[key]
    }

    /// The first reason why the object is not ready.
    pub fn problem(&self, key: &ObjectKey) -> Option<&Problem> {
        let verdict = self.verdict(key);
        verdict.refused.iter().chain(&verdict.unresolved).next()
    }

    pub fn reason(&self, key: &ObjectKey) -> Option<Reason> {
        self.problem(key).map(|problem| problem.reason)
    }

    pub fn message(&self, key: &ObjectKey) -> &str {
        &self.problem(key).expect("a problem").fault.message
    }

    /// The object that forwards a GET of `https://HOST_AND_PATH`, if one does.
    pub fn forwarder(&self, host_and_path: &str) -> Option<ObjectKey> {
        let (host, path) = host_and_path.split_once('/').unwrap_or((host_and_path, ""));
        let method = "GET".into();
        let host = host.into();
        let target = format!("/{path}");
        let lookup = self.compiled.table.lookup(&Request {
            method,
            host,
            target,
            secure: true,
            ..Request::default()
        });
        match lookup.outcome {
            Outcome::Forward { .. } => lookup.object,
            _ => None,
        }
    }
}

pub fn merged(mut spec: Value, more: Value) -> Value {
    spec.as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    spec
}
