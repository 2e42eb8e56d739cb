//! Sets one round up: its objects, the source controller, and our operator with the flags that take them over.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, stream};
use serde::{Serialize, de::DeserializeOwned};

use super::cases::{Case, Round, Texts, Tls, tls_secret, with_prefix};
use super::player::{Player, Side};
use super::servers::Servers;
use super::source::{BALANCER, Controller, DEFAULT_CERTIFICATE, Source};
use crate::harness::*;
use crate::ingress::{json_of, live};

/// `ann` with the password `secret`, as `htpasswd -s` writes it.
const HTPASSWD: &str = "ann:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=";
/// Controllers read objects in the order of their names, so all others are served once this one is.
const LAST: &str = "zz-ready";

/// A case, with its texts filled in.
pub struct Placed {
    /// For messages.
    pub label: String,
    /// Of its first Ingress.
    pub name: String,
    pub host: String,
    pub case: Case,
    certificate: Certificate,
}

pub struct Stage<'a> {
    pub source: Source,
    pub round: &'a Round,
    ns: Namespace,
    servers: Servers,
    /// It vouches for the clients and for the servers.
    authority: Authority,
    member: Certificate,
    stranger: Certificate,
    default_certificate: Certificate,
    pub cases: Vec<Placed>,
}

pub struct Running {
    controller: Controller,
    operator: Operator,
    /// The source controller's is the first.
    pub sides: Vec<Side>,
    /// What the report says of each Ingress that it does not call the same.
    differences: BTreeMap<String, Value>,
}

impl<'a> Stage<'a> {
    pub async fn new(stack: &Stack, source: Source, round: &'a Round) -> Self {
        let ns = stack.namespace().await;
        let authority = Authority::generate();
        Self {
            source,
            round,
            servers: Servers::start(&authority).await,
            member: authority.issue_to_client("ann"),
            stranger: Authority::generate().issue_to_client("eve"),
            default_certificate: Authority::trusted().issue(&[&ns.host("*")]),
            authority,
            ns,
            cases: Vec::new(),
        }
    }

    pub fn add(&mut self, label: String, case: &Case) {
        let placed = self.place(label, format!("c{}", self.cases.len()), case);
        self.cases.push(placed);
    }

    fn place(&self, label: String, name: String, case: &Case) -> Placed {
        let host = self.ns.host(&name);
        Placed {
            label,
            case: self.fill_in(case, &name),
            certificate: Authority::trusted().issue(&[&host, &format!("*.{host}")]),
            name,
            host,
        }
    }

    fn fill_in<T: Serialize + DeserializeOwned>(&self, written: &T, case: &str) -> T {
        let mut text = json!(written)
            .to_string()
            .replace("<host>", &self.ns.host(case))
            .replace("<ns>", &self.ns.name)
            .replace("<case>", case);
        for (server, address) in &self.servers.addresses {
            text = text.replace(&format!("<{server}>"), &address.to_string());
        }
        serde_json::from_str(&text).unwrap()
    }

    pub fn player<'b>(&'b self, placed: &'b Placed) -> Player<'b> {
        Player {
            servers: &self.servers,
            member: &self.member,
            stranger: &self.stranger,
            host: &placed.host,
            certificates: [
                ("the Ingress's", &placed.certificate),
                ("the default", &self.default_certificate),
            ],
            behind_balancer: self.round.behind_balancer,
            mirrors: placed.case.mirrors,
        }
    }

    fn service(&self, placed: &Placed, server: &str) -> Value {
        let spec = match self.servers.addresses.get(server) {
            Some(address) => json!({
                "type": "ExternalName", "externalName": "localhost", "ports": [{"name": "http", "port": address.port()}],
            }),
            None => json!({"ports": [{"name": "http", "port": 80}]}),
        };
        let annotations = with_prefix(self.source, &placed.case.service_annotations);
        let metadata =
            json!({"name": format!("{}-{server}", placed.name), "annotations": annotations});
        json!({"kind": "Service", "metadata": metadata, "spec": spec})
    }

    /// What any case may name.
    async fn put_shared(&self, config: &Texts) {
        let ns = &self.ns;
        ns.secret("users", &[("auth", HTPASSWD)]).await;
        let (user, hash) = HTPASSWD.split_once(':').unwrap();
        ns.secret("user-map", &[(user, hash)]).await;
        let authority = self.authority.pem();
        ns.secret("authority", &[("ca.crt", &authority)]).await;
        let client = [
            ("ca.crt", authority.as_str()),
            ("tls.crt", &self.member.pem),
            ("tls.key", &self.member.key_pem),
        ];
        ns.secret("client", &client).await;
        if self.round.default_certificate {
            let secret = tls_secret(DEFAULT_CERTIFICATE, &self.default_certificate);
            ns.put_object(secret).await;
        }
        let headers = json!({"X-Team": "shop", "X-Frame-Options": "DENY"});
        for (name, data) in [("config", json!(config)), ("headers", headers)] {
            ns.put_object(json!({"kind": "ConfigMap", "metadata": {"name": name}, "data": data}))
                .await;
        }
    }

    async fn put_case(&self, placed: &Placed) {
        let Placed { name, case, .. } = placed;
        let mut objects = vec![tls_secret(name, &placed.certificate)];
        objects.extend(
            case.servers()
                .into_iter()
                .map(|server| self.service(placed, server)),
        );
        objects.extend(case.objects(self.source, &self.ns, name));
        for object in objects {
            self.ns.put_object(object).await;
        }
    }

    async fn put_last(&self) -> Placed {
        let mut case = Case {
            tls: Tls::Secret,
            ..Case::default()
        };
        // It needs both of Traefik's providers.
        if self.source == Source::Traefik {
            case.middlewares
                .push(json!({"addPrefix": {"prefix": "/ready"}}));
        }
        let last = self.place(LAST.into(), LAST.into(), &case);
        self.put_case(&last).await;
        let port = self.servers.addresses["web"].port();
        let mapping = json!({"domain": self.ns.host("mapping"), "service": format!("{LAST}-web"), "internalPort": port});
        self.ns.put("ServiceDomainMapping", LAST, mapping).await;
        last
    }

    /// The stack's own operator must have stopped. Both controllers start on objects that are all there.
    pub async fn start(&self, stack: &Stack) -> Running {
        let ns = &self.ns;
        let config = self.fill_in(&self.round.config, "");
        self.put_shared(&config).await;
        stream::iter(&self.cases)
            .for_each_concurrent(8, |placed| self.put_case(placed))
            .await;
        let Placed {
            host, certificate, ..
        } = self.put_last().await;

        let flags = self.source.flags(ns, self.round);
        let controller = self.source.start(ns, self.round, &config).await;
        let operator = Operator::start(stack.operator.launch().args(&flags)).await;
        let mut check = live(
            ns,
            "check --cluster --trusted-domains=test --allow-loopback",
        );
        if self.round.behind_balancer {
            check = check.env("POINTSMAN_TRUSTED_PROXIES", BALANCER);
        }
        let (_, report) = json_of(check.args(&flags)).await;
        ns.programmed(&format!("pmsdm/{LAST}")).await;
        let mut sides = vec![Side {
            name: self.source.class(),
            http: controller.http,
            https: controller.https,
        }];
        for gateway in &stack.gateways {
            gateway.serve_natively().await;
            sides.push(Side {
                name: gateway.engine,
                http: gateway.http_address,
                https: gateway.https_address,
            });
        }
        for side in &sides {
            let request = Request::new(side.https, &host, "/").tls(&host);
            eventually(&format!("{} to serve {host}", side.name), async || {
                controller.process.assert_running();
                match request.try_send().await {
                    Ok(it)
                        if it.status == 200
                            && it.certificate.as_ref() == Some(&certificate.der) =>
                    {
                        Ok(())
                    }
                    other => Err(other),
                }
            })
            .await;
        }

        let rows = report["ingresses"]
            .as_array()
            .unwrap_or_else(|| panic!("{report}"));
        let names = BTreeSet::from_iter(rows.iter().map(|row| row["name"].as_str().unwrap()));
        assert!(
            self.cases.iter().all(|it| names.contains(it.name.as_str())),
            "{report}"
        );
        let others = rows.iter().filter(|row| row["verdict"] != "same");
        Running {
            controller,
            operator,
            sides,
            differences: others
                .map(|row| (row["name"].as_str().unwrap().into(), row.clone()))
                .collect(),
        }
    }

    pub async fn stop(self, running: Running) {
        tokio::join!(running.controller.stop(), running.operator.process.stop());
        let ingresses = self.ns.path("ing");
        self.ns.cluster.send("DELETE", &ingresses, &json!({})).await;
    }
}

impl Running {
    /// `None` if the report calls all of the case's Ingresses the same.
    pub fn difference(&self, placed: &Placed) -> Option<&Value> {
        let is_its = |name: &str| name.split('-').next() == Some(&placed.name);
        let mut rows = self.differences.iter();
        rows.find(|(name, _)| is_its(name)).map(|(_, row)| row)
    }
}
