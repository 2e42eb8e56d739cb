//! Traefik's dynamic and static config.

mod ambiguity;
mod backend;
mod builder;
mod config;
mod forward;
mod matcher;
mod relay;
mod responses;
mod roots;
mod siblings;
pub mod startup;
mod telemetry;
mod virtual_hosts;

use std::collections::HashMap;

use super::abilities::Abilities;
use super::{Config, Frontend, Live, PROOF_DOMAIN, Sidecar, wire};
use crate::model::{Assignments, HEALTH_HOSTS, HEALTH_PATH, Host, Table, to_json};
use builder::{ANY, Builder, NO_SERVICE, child, file, named, priority};
use config::{Dynamic, Router, Store, Tls, TlsOptions};
use roots::options_name;
use startup::Entrance;

impl<'a> Builder<'a> {
    /// `certified` are the hosts that ask for client certificates.
    fn ingress(
        table: &'a Table,
        frontend: &'a Frontend,
        sidecar: Option<&'a Sidecar>,
        assignments: &'a Assignments,
        certified: &[&Host],
    ) -> Self {
        let (http, redirecting, relaying) = Default::default();
        let backends = HashMap::with_capacity(assignments.len());
        let abilities = Abilities::new(table, sidecar, assignments);
        let mut builder = Self {
            frontend,
            sidecar,
            assignments,
            abilities,
            http,
            backends,
            redirecting,
            relaying,
        };
        let roots = builder.normalize("ingress", &startup::public_entry_points(frontend), table);
        let asks = format!("Path(`{HEALTH_PATH}`) && HostRegexp(`{HEALTH_HOSTS}`)");
        let middlewares = vec![builder.status(200)];
        let service = Some(NO_SERVICE.into());
        builder.add(
            "health",
            Router {
                middlewares,
                service,
                ..child(&roots, asks, priority::FIRST + 1)
            },
        );
        builder.ask_for_certificates(certified);
        // With no agent, Traefik's own way holds: after a challenge, it gives the client connections of its own.
        if sidecar.is_some() {
            let signs_in = format!(
                "HeaderRegexp(`Authorization`, `{}`)",
                wire::lists_any(&wire::CONNECTION_BOUND_SCHEMES)
            );
            builder.hand_over(
                "sign-in".into(),
                child(&roots, signs_in, priority::FIRST - 1),
            );
        }
        builder.virtual_hosts(table, roots);
        builder
    }
}

pub fn agentless(table: &Table, frontend: &Frontend) -> String {
    file(&Dynamic {
        http: Builder::ingress(table, frontend, None, &Assignments::default(), &[]).http,
        tls: Some(Tls {
            options: TlsOptions::for_all(frontend.tls_min_version),
            ..Tls::default()
        }),
    })
}

pub fn live(live: &Live<'_>) -> Config {
    let Live {
        table,
        frontend,
        sidecar,
        assignments,
        ..
    } = *live;
    let client_cas = live.client_cas();
    let certified: Vec<_> = client_cas.iter().map(|(host, _)| *host).collect();
    let mut builder = Builder::ingress(table, frontend, Some(sidecar), assignments, &certified);
    // Without a default certificate, Traefik makes a new one at every reload.
    let default = live
        .default_certificate
        .map_or(&sidecar.default_certificate, |(pair, _)| pair);
    let store = Store {
        default_certificate: default.into(),
    };
    let tls = Tls {
        stores: [("default", store)].into(),
        certificates: live.certificates.iter().map(|&pair| pair.into()).collect(),
        options: client_cas
            .iter()
            .map(|(host, pem)| {
                (
                    options_name(host),
                    TlsOptions::asking_for(pem, frontend.tls_min_version),
                )
            })
            .chain(TlsOptions::for_all(frontend.tls_min_version))
            .collect(),
    };
    let proof = live.prove(&(&builder.http, &tls));

    let roots = builder.normalize(
        "egress",
        &[Entrance {
            name: startup::EGRESS.into(),
            tls: false,
            port: None,
        }],
        table,
    );
    builder.relay(&roots, wire::EGRESS);
    let on_host = |label: &str, priority: usize| Router {
        entry_points: Some([startup::HTTP.into()]),
        service: Some(NO_SERVICE.into()),
        ..child(&[], format!("Host(`{label}.{PROOF_DOMAIN}`)"), priority)
    };
    builder.add("proof", on_host(&proof, priority::FIRST));
    // Keeps a tenant's wildcard from giving a false proof.
    let no_proof = Router {
        middlewares: vec![builder.status(404)],
        ..on_host("*", priority::FIRST - 1)
    };
    builder.add("no-proof", no_proof);
    Config {
        json: to_json(&Dynamic {
            http: builder.http,
            tls: Some(tls),
        }),
        proof,
        outline: None,
    }
}
