//! One step for one Domain. A view may be behind, so the step is worked out again from the object as it is now, and
//! written only if the object is still that.

use std::net::SocketAddr;

use chrono::{DateTime, SubsecRound, Utc};
use k8s_openapi::api::core::v1::ObjectReference;
use kube::api::{Api, DynamicObject, Patch, PatchParams};
use kube::runtime::events::{Event, EventType};
use serde::Deserialize;
use serde_json::{Value, json};

use super::contest::Finding;
use super::dns;
use super::schedule::{Schedule, Step};
use crate::api::{VERIFY_ANNOTATION, Verification, VerificationStatus};
use crate::cluster::bounded;
use crate::model::Name;
use crate::operator::status::tell;

/// Writes can conflict, as the reconcile loop writes the conditions of the same object.
const WRITE_ATTEMPTS: usize = 8;

pub struct Job {
    pub domains: Api<DynamicObject>,
    pub name: Name,
    pub uid: Name,
    /// For Events.
    pub reference: ObjectReference,
    pub schedule: Schedule,
    pub dns_server: Option<SocketAddr>,
}

struct Live {
    version: Option<String>,
    request: Option<String>,
    status: Verification,
    /// The fields of `status` as they are stored.
    stored: Value,
}

/// In whole seconds, as other times in a status are.
pub fn now() -> DateTime<Utc> {
    Utc::now().trunc_subsecs(0)
}

/// A status that does not parse starts again.
pub fn parse(status: &Value) -> Verification {
    Verification::deserialize(status).unwrap_or_default()
}

impl Job {
    pub async fn run(self, step: Step) -> kube::Result<()> {
        if step == Step::LookUpAgain {
            return self.recheck().await;
        }
        let settle = |live: &Live| self.schedule_for(live).settled(&live.status, now());
        let Some(before) = self.update(settle).await? else {
            return Ok(());
        };
        let schedule = self.schedule_for(&before);
        let began = now();
        let Ok(record) = &schedule.record else {
            return Ok(());
        };
        if step != Step::LookUp || !schedule.is_due(step, &before.status, began) {
            return Ok(());
        }

        let found = dns::look_for(record, self.dns_server)
            .await
            .map_err(|miss| miss.to_string());
        match &found {
            Ok(()) => tracing::info!(record = record.name, "found the record of a Domain"),
            Err(why) => tracing::debug!(
                record = record.name,
                why,
                "did not find the record of a Domain"
            ),
        }
        // This answers the request that there was before the lookup. A later one gets a lookup of its own.
        let conclude = |live: &Live| {
            let untouched = live.status == before.status;
            if untouched {
                schedule.checked(&live.status, &found, began, now())
            } else {
                live.status.clone()
            }
        };
        self.update(conclude).await.map(drop)
    }

    async fn recheck(self) -> kube::Result<()> {
        let Some(contest) = &self.schedule.contest else {
            return Ok(());
        };
        let Some(before) = self.read().await? else {
            return Ok(());
        };
        let schedule = self.schedule_for(&before);
        let began = now();
        if !schedule.is_due(Step::LookUpAgain, &before.status, began) {
            return Ok(());
        }
        let finding = contest.look_up(self.dns_server).await;
        tracing::info!(
            record = contest.theirs.name,
            ?finding,
            "looked for the record of a verified Domain again"
        );
        let conclude = |live: &Live| {
            let untouched = live.status == before.status;
            if untouched {
                schedule.rechecked(&live.status, &finding, began, now())
            } else {
                live.status.clone()
            }
        };
        let Some(Live { status, .. }) = self.update(conclude).await? else {
            return Ok(());
        };
        if finding == Finding::Gone
            && status.verification_status != Some(VerificationStatus::Verified)
        {
            let event = Event {
                type_: EventType::Warning,
                reason: "DomainLost".into(),
                note: status.last_result,
                action: "Verify".into(),
                secondary: None,
            };
            tell(self.domains.into_client(), vec![self.reference], event).await;
        }
        Ok(())
    }

    fn schedule_for(&self, live: &Live) -> Schedule {
        Schedule {
            request: live.request.clone(),
            ..self.schedule.clone()
        }
    }

    /// The object after the change; `None` if it has gone, or is another one of the same name.
    async fn update(&self, change: impl Fn(&Live) -> Verification) -> kube::Result<Option<Live>> {
        let params = PatchParams {
            field_manager: Some("pointsman".into()),
            ..PatchParams::default()
        };
        let mut attempts = 0;
        loop {
            let Some(live) = self.read().await? else {
                return Ok(None);
            };
            let status = change(&live);
            if status == live.status {
                return Ok(Some(live));
            }
            let patch = json!({"metadata": {"resourceVersion": live.version}, "status": replacing(&live.stored, &status)});
            attempts += 1;
            match bounded(
                self.domains
                    .patch_status(&self.name, &params, &Patch::Merge(patch)),
            )
            .await
            {
                Ok(_) => return Ok(Some(Live { status, ..live })),
                Err(kube::Error::Api(error)) if error.is_not_found() => return Ok(None),
                Err(kube::Error::Api(error))
                    if error.is_conflict() && attempts < WRITE_ATTEMPTS => {}
                Err(error) => return Err(error),
            }
        }
    }

    async fn read(&self) -> kube::Result<Option<Live>> {
        let object = bounded(self.domains.get_opt(&self.name)).await?;
        Ok(object
            .filter(|object| object.metadata.uid.as_deref() == Some(&*self.uid))
            .map(|object| {
                let mut stored = object.data["status"].clone();
                if let Some(fields) = stored.as_object_mut() {
                    fields
                        .retain(|field, _| field != "conditions" && field != "observedGeneration");
                }
                Live {
                    version: object.metadata.resource_version,
                    request: object
                        .metadata
                        .annotations
                        .and_then(|mut all| all.remove(VERIFY_ANNOTATION)),
                    status: parse(&stored),
                    stored,
                }
            }))
    }
}

/// A merge patch that sets `status`, and removes the fields of `stored` that it lacks.
fn replacing(stored: &Value, status: &Verification) -> Value {
    let mut patch = json!(status);
    if let (Some(patch), Some(stored)) = (patch.as_object_mut(), stored.as_object()) {
        for field in stored.keys() {
            patch.entry(field).or_insert(Value::Null);
        }
    }
    patch
}
