//! When a Domain is checked, and what its status then says. The status is the only state, and the time is an argument.

use chrono::{DateTime, TimeDelta, Utc};

use super::contest::{Contest, Finding};
use crate::api::{DnsRecord, Verification, VerificationStatus};
use crate::compiler::Limits;

/// People add the record soon after they create the Domain, so for this long it is checked often, and for free.
const EAGER_PERIOD: TimeDelta = TimeDelta::hours(1);
const SHORTEST_WAIT: TimeDelta = TimeDelta::seconds(5);
const LONGEST_EAGER_WAIT: TimeDelta = TimeDelta::minutes(5);
const RATE_WINDOW: TimeDelta = TimeDelta::hours(1);

/// All that decides a Domain's schedule besides its status.
#[derive(Clone, Debug, PartialEq)]
pub struct Schedule {
    /// The record to look for, or why none can prove the domain.
    pub record: Result<DnsRecord, String>,
    /// The value of the annotation that asks for a manual retry.
    pub request: Option<String>,
    pub limits: Limits,
    /// An earlier Domain of this namespace has proven the name.
    pub is_proven: bool,
    pub contest: Option<Contest>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    /// Write what [`Schedule::settled`] gives.
    Settle,
    /// Look for the record.
    LookUp,
    /// Look for a verified Domain's record again.
    LookUpAgain,
}

impl Schedule {
    /// What is to be done next, and when.
    pub fn next(&self, status: &Verification, now: DateTime<Utc>) -> Option<(DateTime<Utc>, Step)> {
        let settled = self.settled(status, now);
        let recheck = self.recheck_at(&settled, now);
        // This comes first, so that a proof which was taken over is not written down before it is tested.
        if recheck.is_some_and(|at| at <= now) {
            return Some((now, Step::LookUpAgain));
        }
        if settled != *status {
            return Some((now, Step::Settle));
        }
        if let Some(at) = recheck {
            return Some((at, Step::LookUpAgain));
        }
        let manual = self
            .open_request(status)
            .map(|_| status.next_manual_retry_at.unwrap_or(now));
        Some((
            status.next_retry_at.into_iter().chain(manual).min()?,
            Step::LookUp,
        ))
    }

    pub fn is_due(&self, step: Step, status: &Verification, now: DateTime<Utc>) -> bool {
        self.next(status, now)
            .is_some_and(|(at, next)| next == step && at <= now)
    }

    /// However often others prove the name, [`SHORTEST_WAIT`] lies between two look-ups.
    fn recheck_at(&self, status: &Verification, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
        let contest = self.contest.as_ref()?;
        if status.verification_status != Some(VerificationStatus::Verified) {
            return None;
        }
        match status.last_verification_attempt {
            None => Some(now),
            Some(last) if last <= contest.proved_at => Some(after(last, SHORTEST_WAIT)),
            Some(_) => status.next_retry_at,
        }
    }

    /// The status after a recheck that began at `began` and ended `now`.
    pub fn rechecked(
        &self,
        status: &Verification,
        finding: &Finding,
        began: DateTime<Utc>,
        now: DateTime<Utc>,
    ) -> Verification {
        let mut status = self.settled(status, began);
        status.last_verification_attempt = Some(began);
        status.next_retry_at = None;
        let result = match finding {
            Finding::Kept => "the record is still there",
            Finding::Unknown(why) => {
                let waited = self
                    .contest
                    .as_ref()
                    .map_or(SHORTEST_WAIT, |contest| now - contest.proved_at);
                status.next_retry_at =
                    Some(after(now, waited.min(self.interval()).max(SHORTEST_WAIT)));
                why
            }
            Finding::Gone => {
                status.verification_status = Some(VerificationStatus::Pending);
                status.verified_at = None;
                status.retry_attempts = Some(0);
                status.first_verification_attempt = Some(now);
                status.next_retry_at = Some(after(now, SHORTEST_WAIT));
                "the record is gone; create the one in status.record to have the name again"
            }
        };
        status.last_result = Some(format!(
            "another namespace has proved this name, and {result}"
        ));
        self.settled(&status, now)
    }

    /// `status`, brought into line with the spec, the annotation and the limits.
    pub fn settled(&self, status: &Verification, now: DateTime<Utc>) -> Verification {
        let answered = self
            .request
            .clone()
            .or_else(|| status.observed_verify_request.clone());
        let mut status = status.clone();
        if self.is_proven && status.verification_status.is_none() {
            status.verification_status = Some(VerificationStatus::Verified);
            status.verified_at = Some(now);
            status.last_result =
                Some("an earlier Domain of this namespace had verified the name".into());
        }
        let is_verified = status.verification_status == Some(VerificationStatus::Verified);
        let record = match &self.record {
            Ok(record) => Some(record.clone()),
            // A name that has since become a public suffix still has the owner that it had.
            Err(_) if is_verified => status.record.clone(),
            Err(why) => {
                return Verification {
                    verification_status: Some(VerificationStatus::Failed),
                    last_result: Some(why.clone()),
                    observed_verify_request: answered,
                    ..Verification::default()
                };
            }
        };
        if is_verified {
            return Verification {
                record,
                observed_verify_request: answered,
                next_retry_at: self.contest.as_ref().and(status.next_retry_at),
                next_manual_retry_at: None,
                ..status
            };
        }
        if status.record != record {
            // There is a new record to create, so the schedule starts again.
            let Verification {
                observed_verify_request,
                manual_retries,
                ..
            } = status;
            status = Verification {
                record,
                observed_verify_request,
                manual_retries,
                ..Verification::default()
            };
        }

        let attempts = *status.retry_attempts.get_or_insert(0);
        if usize::try_from(attempts)
            .is_ok_and(|attempts| attempts >= self.limits.max_auto_retry_attempts)
        {
            status.verification_status = Some(VerificationStatus::RequiresManual);
            status.next_retry_at = None;
        } else {
            let planned = status.next_retry_at.unwrap_or(now);
            let latest = status
                .last_verification_attempt
                .map(|last| after(last, self.interval()));
            status.verification_status = Some(VerificationStatus::Pending);
            status.next_retry_at = Some(latest.map_or(planned, |latest| planned.min(latest)));
        }
        status.next_manual_retry_at = self
            .open_request(&status)
            .and_then(|_| self.limited_until(&status, now));
        status
    }

    /// The status after a check that began at `began` and ended `now`.
    pub fn checked(
        &self,
        status: &Verification,
        found: &Result<(), String>,
        began: DateTime<Utc>,
        now: DateTime<Utc>,
    ) -> Verification {
        let mut status = self.settled(status, began);
        if self.open_request(&status).is_some() && status.next_manual_retry_at.is_none() {
            status.observed_verify_request.clone_from(&self.request);
            // The first check is made anyway, so a request that it answers costs nothing.
            if status.first_verification_attempt.is_some() {
                status.manual_retries = recent(&status.manual_retries, now).chain([now]).collect();
            }
        }
        let first = *status.first_verification_attempt.get_or_insert(now);
        status.last_verification_attempt = Some(now);
        status.last_result = Some(
            found
                .clone()
                .err()
                .unwrap_or_else(|| "the record was found".into()),
        );

        if found.is_ok() {
            status.verification_status = Some(VerificationStatus::Verified);
            status.verified_at = Some(now);
            status.next_retry_at = None;
        } else if let Some(planned) = status.next_retry_at.filter(|planned| *planned <= began) {
            let eager_until = after(first, EAGER_PERIOD);
            if planned > eager_until {
                status.retry_attempts = status
                    .retry_attempts
                    .map(|attempts| attempts.saturating_add(1));
            }
            status.next_retry_at = Some(if now < eager_until {
                // Waiting as long again as it has been so far doubles each wait, with no counter to keep.
                let wait = (now - first + SHORTEST_WAIT).clamp(SHORTEST_WAIT, LONGEST_EAGER_WAIT);
                after(now, wait).min(eager_until)
            } else {
                after(now, self.interval())
            });
        }
        self.settled(&status, now)
    }

    fn open_request(&self, status: &Verification) -> Option<&String> {
        self.request
            .as_ref()
            .filter(|request| status.observed_verify_request.as_ref() != Some(request))
    }

    fn limited_until(&self, status: &Verification, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
        let mut newest_first = recent(&status.manual_retries, now).rev();
        Some(after(
            newest_first.nth(self.limits.verification_rate_limit.saturating_sub(1))?,
            RATE_WINDOW,
        ))
    }

    fn interval(&self) -> TimeDelta {
        TimeDelta::hours(
            u16::try_from(self.limits.auto_retry_interval_hours)
                .unwrap_or(u16::MAX)
                .into(),
        )
    }
}

fn recent(
    retries: &[DateTime<Utc>],
    now: DateTime<Utc>,
) -> impl DoubleEndedIterator<Item = DateTime<Utc>> {
    retries
        .iter()
        .copied()
        .filter(move |retry| now - *retry < RATE_WINDOW)
}

/// Times come from the status, which may hold anything.
fn after(time: DateTime<Utc>, wait: TimeDelta) -> DateTime<Utc> {
    time.checked_add_signed(wait).unwrap_or(time)
}

#[cfg(test)]
mod tests;
