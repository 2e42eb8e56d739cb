//! When to ask the CA for its renewal window (ARI, RFC 9773), and what follows from the response. A CA moves the window
//! into the past for a certificate that it has revoked. The time is an argument.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
};

use chrono::{DateTime, TimeDelta, Utc};
use serde::Deserialize;

use super::failure::Failure;
use super::issued::Lifetimes;
use crate::model::Host;

const MAX_QUESTIONS: usize = 8;
const MIN_INTERVAL: TimeDelta = TimeDelta::seconds(10);
const DEFAULT_INTERVAL: TimeDelta = TimeDelta::hours(6);
const MAX_INTERVAL: TimeDelta = TimeDelta::days(1);
const INTERVAL_AFTER_A_FAILURE: TimeDelta = TimeDelta::minutes(15);
/// So that a CA which always says "now" causes no loop of orders.
const BETWEEN_EARLY_RENEWALS: TimeDelta = TimeDelta::hours(6);

#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Window {
    start: DateTime<Utc>,
    end: DateTime<Utc>,
}

/// The default is the advice of a CA without ARI.
#[derive(Debug, Default)]
pub struct Advice {
    pub window: Option<Window>,
    pub ask_again: Option<DateTime<Utc>>,
}

#[derive(Default)]
pub struct Renewals {
    hosts: HashMap<Host, Renewal>,
    asking: usize,
    paused_until: DateTime<Utc>,
}

#[derive(Default)]
struct Renewal {
    id: Arc<str>,
    /// `None` while a request is in flight.
    ask_at: Option<DateTime<Utc>>,
    advised: Option<DateTime<Utc>>,
    not_before: DateTime<Utc>,
}

impl Renewals {
    /// Writes the advice so far into `issued`, and gives the certificates to ask about now. Each must be passed to
    /// [`Self::finish`].
    pub fn start(
        &mut self,
        wants: impl Fn(&Host) -> bool,
        issued: &mut Lifetimes,
        now: DateTime<Utc>,
    ) -> Vec<(Host, Arc<str>)> {
        self.hosts.retain(|host, _| issued.contains_key(host));
        let mut questions = Vec::new();
        for (host, lifetime) in issued.iter_mut().filter(|(host, _)| wants(host)) {
            let Some(id) = &lifetime.renewal_id else {
                continue;
            };
            let renewal = self.hosts.entry(host.clone()).or_default();
            if renewal.id != *id {
                let was_advised = renewal.advised.is_some_and(|advised| advised <= now);
                let not_before = if was_advised {
                    now + BETWEEN_EARLY_RENEWALS
                } else {
                    renewal.not_before
                };
                *renewal = Renewal {
                    id: id.clone(),
                    ask_at: Some(now),
                    advised: None,
                    not_before,
                };
            }
            lifetime.advised = renewal
                .advised
                .map(|advised| advised.max(renewal.not_before));
            let may_ask =
                self.asking < MAX_QUESTIONS && self.paused_until <= now && now < lifetime.expires;
            if may_ask && renewal.ask_at.take_if(|ask_at| *ask_at <= now).is_some() {
                self.asking += 1;
                questions.push((host.clone(), id.clone()));
            }
        }
        questions
    }

    pub fn finish(
        &mut self,
        host: &Host,
        id: &str,
        answer: Result<Advice, Failure>,
        now: DateTime<Utc>,
    ) {
        self.asking = self.asking.saturating_sub(1);
        let bounded = |time: DateTime<Utc>| time.clamp(now + MIN_INTERVAL, now + MAX_INTERVAL);
        let Advice { window, ask_again } = answer.unwrap_or_else(|failure| {
            self.paused_until = failure.retry_after.map_or(self.paused_until, bounded);
            Advice {
                window: None,
                ask_again: failure.retry_after.or(Some(now + INTERVAL_AFTER_A_FAILURE)),
            }
        });
        let Some(renewal) = self
            .hosts
            .get_mut(host)
            .filter(|renewal| *renewal.id == *id)
        else {
            return;
        };
        renewal.ask_at = Some(ask_again.map_or(now + DEFAULT_INTERVAL, bounded));
        renewal.advised = window
            .and_then(|window| window.moment_for(id))
            .or(renewal.advised);
    }
}

impl Window {
    /// Certificates are spread over the window, and each has the same moment at every request and for every leader.
    fn moment_for(self, id: &str) -> Option<DateTime<Utc>> {
        let length = u64::try_from((self.end - self.start).num_milliseconds()).ok()?;
        let offset = BuildHasherDefault::<DefaultHasher>::new()
            .hash_one(id)
            .checked_rem(length)?;
        self.start
            .checked_add_signed(TimeDelta::try_milliseconds(offset.try_into().ok()?)?)
    }
}

#[cfg(test)]
mod tests {
    use super::super::{failure::Blame, issued::Lifetime};
    use super::*;

    const HOUR: i64 = 3600;

    fn at(seconds: i64) -> DateTime<Utc> {
        DateTime::from_timestamp(seconds, 0).unwrap()
    }

    fn holding(id: &str) -> Lifetimes {
        let renew_at = at(1440 * HOUR);
        let expires = at(2160 * HOUR);
        [(
            Host::parse("a.test").unwrap(),
            Lifetime {
                renew_at,
                expires,
                renewal_id: Some(id.into()),
                advised: None,
            },
        )]
        .into()
    }

    fn window(start: i64, end: i64) -> Result<Advice, Failure> {
        Ok(Advice {
            window: Some(Window {
                start: at(start),
                end: at(end),
            }),
            ask_again: None,
        })
    }

    /// Gives `answer` if a question is due. Says whether one was, and whether the certificate is then to be renewed.
    fn step(
        renewals: &mut Renewals,
        id: &str,
        now: i64,
        answer: Result<Advice, Failure>,
    ) -> (bool, bool) {
        let mut issued = holding(id);
        let question = renewals.start(|_| true, &mut issued, at(now)).pop();
        if let Some((host, id)) = &question {
            renewals.finish(host, id, answer, at(now));
        }
        assert_eq!(renewals.start(|_| true, &mut issued, at(now)), []);
        (
            question.is_some(),
            issued.values().all(|lifetime| lifetime.is_due(at(now))),
        )
    }

    #[test]
    fn a_window_brings_a_renewal_forward_and_never_puts_it_off() {
        let renewals = &mut Renewals::default();
        assert_eq!(
            step(renewals, "a", 0, window(HOUR, 2 * HOUR)),
            (true, false)
        );
        assert_eq!(step(renewals, "a", 2 * HOUR, window(0, 0)), (false, true));
        assert_eq!(
            step(renewals, "a", 6 * HOUR, window(2000 * HOUR, 2001 * HOUR)),
            (true, false)
        );
        assert_eq!(
            step(renewals, "a", 1440 * HOUR, window(2000 * HOUR, 2001 * HOUR)),
            (true, true)
        );
    }

    #[test]
    fn a_window_that_ends_before_it_starts_is_ignored_and_a_failure_waits_as_told() {
        let renewals = &mut Renewals::default();
        assert_eq!(step(renewals, "a", 10, window(5, 0)), (true, false));
        let limited = Failure {
            retry_after: Some(at(9 * HOUR)),
            ..Failure::new(Blame::RateLimit, "")
        };
        assert_eq!(step(renewals, "a", 7 * HOUR, Err(limited)), (true, false));
        assert_eq!(
            step(renewals, "b", 9 * HOUR - 1, window(0, 1)),
            (false, false)
        );
        assert_eq!(step(renewals, "b", 9 * HOUR, window(0, 1)), (true, true));
    }

    #[test]
    fn a_ca_that_always_says_now_causes_no_loop() {
        let renewals = &mut Renewals::default();
        assert_eq!(step(renewals, "a", 10, window(0, 1)), (true, true));
        assert_eq!(step(renewals, "b", 20, window(0, 1)), (true, false));
        assert_eq!(
            step(renewals, "b", 20 + 6 * HOUR, window(0, 1)),
            (true, true)
        );
    }
}
