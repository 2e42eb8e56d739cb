//! `pointsman verify`: asks the operator to look for a Domain's record now, and waits for what it finds.

use std::{io, process::ExitCode, time::Duration};

use anyhow::{Context, bail};
use clap::Args;
use kube::api::{Api, DynamicObject, Patch, PatchParams};
use serde::Deserialize;
use serde_json::json;

use super::output::{self, Format, printable};
use crate::api::{
    self, ConditionStatus, ConditionType, DomainStatus, VERIFY_ANNOTATION, VerificationStatus,
};

const POLL: Duration = Duration::from_millis(250);

#[derive(Args, Debug)]
pub struct Verify {
    /// The name of the Domain object
    name: String,
    /// Its namespace [default: the kubeconfig's]
    // POINTSMAN_NAMESPACE is the operator's own.
    #[arg(short, long, env = "POINTSMAN_DOMAIN_NAMESPACE")]
    namespace: Option<String>,
    /// How to print the outcome
    #[arg(
        short,
        long,
        env = "POINTSMAN_OUTPUT",
        value_enum,
        default_value = "text"
    )]
    output: Format,
    /// How long to wait for the operator
    #[arg(long, env = "POINTSMAN_TIMEOUT", default_value = "60s", value_parser = humantime::parse_duration)]
    timeout: Duration,
}

struct Report {
    /// One word for programs.
    outcome: &'static str,
    message: String,
    domain: String,
    status: DomainStatus,
}

impl Verify {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let client = crate::cluster::connect().await?.0;
        let namespace = self
            .namespace
            .clone()
            .unwrap_or_else(|| client.default_namespace().into());
        let domains = api::domains(client, &namespace);
        let Ok(report) = tokio::time::timeout(self.timeout, self.ask(&domains, &namespace)).await
        else {
            let waited = humantime::format_duration(self.timeout);
            bail!("no answer in {waited}; check that the operator runs, or raise --timeout");
        };
        let report = report?;
        match self.output {
            Format::Text => output::styled(|out| report.write(out))?,
            Format::Json => output::json(&report.json(&namespace, &self.name))?,
        }
        Ok(output::exit_code(report.outcome != "verified"))
    }

    async fn ask(&self, domains: &Api<DynamicObject>, namespace: &str) -> anyhow::Result<Report> {
        let name = &self.name;
        let read = async || {
            domains.get_opt(name).await.with_context(|| format!("cannot read the Domain {name:?}"))?.with_context(
                || {
                    format!(
                        "there is no Domain {name:?} in {namespace}; give the object's name, and its namespace with -n"
                    )
                },
            )
        };
        if let Some(report) = Report::of(&read().await?, None) {
            return Ok(report);
        }
        let patch = json!({"metadata": {"annotations": {VERIFY_ANNOTATION: uuid::Uuid::new_v4()}}});
        let patched = domains
            .patch(name, &PatchParams::default(), &Patch::Merge(patch))
            .await;
        let mut domain = patched.with_context(|| format!("cannot annotate the Domain {name:?}"))?;
        loop {
            // If someone else has asked for a check since, its result serves as well.
            let request = domain
                .metadata
                .annotations
                .as_ref()
                .and_then(|all| all.get(VERIFY_ANNOTATION));
            let request = request
                .with_context(|| format!("something removed {VERIFY_ANNOTATION}; try again"))?;
            if let Some(report) = Report::of(&domain, Some(request)) {
                return Ok(report);
            }
            tokio::time::sleep(POLL).await;
            domain = read().await?;
        }
    }
}

impl Report {
    /// `None` while there is something to ask for, or to wait for.
    fn of(object: &DynamicObject, request: Option<&String>) -> Option<Self> {
        let status = DomainStatus::deserialize(&object.data["status"]).ok()?;
        let domain = object.data["spec"]["domain"]
            .as_str()
            .unwrap_or_default()
            .to_owned();
        let verification = &status.verification;
        let last_result = verification.last_result.as_deref().unwrap_or_default();
        let refusal = status
            .common
            .condition(ConditionType::Accepted)
            .filter(|accepted| {
                accepted.status == ConditionStatus::False
                    && Some(accepted.observed_generation) == object.metadata.generation
            });
        let (outcome, message) = match (verification.verification_status, refusal) {
            (Some(VerificationStatus::Verified), _) => {
                ("verified", format!("{domain} is verified"))
            }
            (Some(VerificationStatus::Failed), _) => (
                "failed",
                format!("{domain} can never be verified: {last_result}"),
            ),
            (None, Some(refusal)) => (
                "refused",
                format!("the Domain is not accepted: {}", refusal.message),
            ),
            _ if verification.observed_verify_request.as_ref() == Some(request?) => (
                "not_found",
                format!("{domain} is not verified: {last_result}"),
            ),
            _ => {
                let allowed = verification.next_manual_retry_at?;
                let message = format!(
                    "{domain} is over its verificationRateLimit, so this check will run at {allowed}"
                );
                ("rate_limited", message)
            }
        };
        Some(Self {
            outcome,
            message,
            domain,
            status,
        })
    }

    fn write(&self, out: &mut dyn io::Write) -> io::Result<()> {
        let verification = &self.status.verification;
        writeln!(out, "{}", printable(&self.message))?;
        if let Some(record) = &verification.record
            && self.outcome != "verified"
        {
            let [name, type_, value] =
                [&record.name, &record.type_, &record.value].map(|field| printable(field));
            writeln!(out, "\n  name:  {name}\n  type:  {type_}\n  value: {value}")?;
        }
        verification.next_retry_at.map_or(Ok(()), |next| {
            writeln!(out, "\nThe next automatic check is at {next}.")
        })
    }

    fn json(&self, namespace: &str, name: &str) -> serde_json::Value {
        let verification = &self.status.verification;
        json!({
            "namespace": namespace,
            "name": name,
            "domain": self.domain,
            "outcome": self.outcome,
            "message": self.message,
            "verificationStatus": verification.verification_status,
            "record": verification.record,
            "nextRetryAt": verification.next_retry_at,
            "nextManualRetryAt": verification.next_manual_retry_at,
        })
    }
}
