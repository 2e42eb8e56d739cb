//! Many teams on one gateway. Their hosts are under `.example`, which the rig's operators do not trust.

mod acme;
mod certificates;
mod expiry;
mod front;
mod orders;
mod ownership;
mod proof;
mod restore;
mod retention;
mod retries;
mod second_proof;

use base64::prelude::*;

use crate::harness::*;

/// A namespace with a backend and a domain name of its own.
struct Team {
    ns: Namespace,
    web: Backend,
    domain: String,
}

impl Team {
    async fn join(stack: &Stack) -> Self {
        let ns = stack.namespace().await;
        let web = Backend::start(&ns.name);
        ns.service("web", web.port).await;
        Self {
            domain: format!("{ns}.example"),
            ns,
            web,
        }
    }

    fn host(&self, label: &str) -> String {
        format!("{label}.{}", self.domain)
    }

    /// Puts the mapping `name`, with the fields of `more`.
    async fn map(&self, name: &str, host: &str, more: Value) {
        let spec = json!({"domain": host, "service": "web", "internalPort": self.web.port});
        self.ns
            .put("ServiceDomainMapping", name, merged(spec, more))
            .await;
    }

    /// Puts the Domain `main`, and gives the name and value of its record once DNS was first asked.
    async fn claim(&self, more: Value) -> (String, String) {
        self.ns
            .put(
                "Domain",
                "main",
                merged(json!({"domain": self.domain}), more),
            )
            .await;
        record(
            &self
                .status_when("main", |status| {
                    status["lastVerificationAttempt"].is_string()
                })
                .await,
        )
    }

    /// Makes `main` a verified Domain.
    async fn prove(&self, more: Value) {
        let (name, value) = self.claim(more).await;
        Dns::shared().txt(&name, &[&value]).await;
        self.verify(&["main"]).await.exits(0);
    }

    async fn status_when(&self, domain: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("the status of the Domain {domain}"), async || {
            let status = self.ns.get(&format!("pmdomain/{domain}")).await["status"].take();
            if holds(&status) {
                Ok(status)
            } else {
                Err(status.to_string())
            }
        })
        .await
    }

    async fn limit(&self, limits: Value) {
        self.ns
            .put("Tenant", &self.ns.name, json!({"limits": limits}))
            .await;
        self.ns
            .wait(&format!("pmtenant/{}", self.ns), "Accepted=True")
            .await;
    }

    /// `pointsman verify`.
    async fn verify(&self, args: &[&str]) -> Run {
        let command = pointsman().env("KUBECONFIG", self.ns.cluster.kubeconfig());
        Run(command
            .args(["verify", "-n", &self.ns.name])
            .args(args)
            .output()
            .await)
    }

    /// Puts the Secret `tls`.
    async fn bring(&self, certificate: &Certificate) {
        self.ns
            .secret(
                "tls",
                &[
                    ("tls.crt", &certificate.pem),
                    ("tls.key", &certificate.key_pem),
                ],
            )
            .await;
    }

    /// Waits until each gateway sends `https://HOST/PATH` to this team.
    async fn answers(&self, stack: &Stack, host: &str, path: &str) {
        for gateway in &stack.gateways {
            eventually(
                &format!("{} to answer {host}{path} on {gateway}", self.ns),
                async || match gateway.https(host, path).try_send().await {
                    Ok(response) if response.header("x-backend") == Some(&self.ns.name) => Ok(()),
                    other => Err(other),
                },
            )
            .await;
        }
    }
}

struct Run(std::process::Output);

impl Run {
    /// Gives all that it printed.
    #[track_caller]
    fn exits(self, code: i32) -> String {
        let printed = String::from_utf8([self.0.stdout, self.0.stderr].concat()).unwrap();
        assert_eq!(self.0.status.code(), Some(code), "{printed}");
        printed
    }

    #[track_caller]
    fn json(self, code: i32) -> Value {
        serde_json::from_str(&self.exits(code)).unwrap()
    }
}

fn merged(mut spec: Value, more: Value) -> Value {
    spec.as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    spec
}

fn record(status: &Value) -> (String, String) {
    ["name", "value"]
        .map(|field| status["record"][field].as_str().unwrap().to_owned())
        .into()
}

fn own_certificate() -> Value {
    json!({"tls": {"secretName": "tls"}})
}

async fn event(team: &Team, mapping: &str, reason: &str, saying: &str) -> Value {
    eventually(
        &format!("{reason} on {mapping}, saying {saying:?}"),
        async || {
            let events = team.ns.list("ev").await;
            let mut about = events
                .iter()
                .filter(|event| event["regarding"]["name"] == mapping && event["reason"] == reason);
            about
                .find(|event| event["note"].as_str().unwrap().contains(saying))
                .cloned()
                .ok_or(json!(events).to_string())
        },
    )
    .await
}

/// Waits until each gateway gives `status` for `https://HOST/PATH`.
async fn everywhere(stack: &Stack, host: &str, path: &str, status: u16) {
    for gateway in &stack.gateways {
        gateway.https(host, path).until(status).await;
    }
}

/// Waits until each gateway shows a certificate for `host` that `is_right` takes, as DER.
async fn shows(stack: &Stack, host: &str, is_right: impl Fn(&[u8]) -> bool) {
    for gateway in &stack.gateways {
        eventually(
            &format!("the right certificate for {host} on {gateway}"),
            async || {
                let response = gateway.https(host, "/").try_send().await;
                response.is_ok_and(|response| is_right(&response.certificate.unwrap()))
            },
        )
        .await;
    }
}
