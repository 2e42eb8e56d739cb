use super::*;
use crate::compiler::Tenants;
use VerificationStatus::{Failed, Pending, RequiresManual, Verified};

const HOUR: i64 = 3600;

fn at(seconds: i64) -> DateTime<Utc> {
    DateTime::from_timestamp(1_800_000_000 + seconds, 0).unwrap()
}

fn record(type_: &str) -> DnsRecord {
    DnsRecord {
        name: "_pointsman-verify.example.com".into(),
        type_: type_.into(),
        value: "token".into(),
    }
}

/// A Domain under a clock that the test moves.
struct Run {
    schedule: Schedule,
    status: Verification,
    now: i64,
    dns: Result<(), String>,
    finding: Finding,
}

impl Run {
    fn new() -> Self {
        let limits = Tenants::default().limits(&"shop".into());
        let schedule = Schedule {
            record: Ok(record("TXT")),
            request: None,
            limits,
            is_proven: false,
            contest: None,
        };
        Self {
            schedule,
            status: Verification::default(),
            now: 0,
            dns: Err("not found".into()),
            finding: Finding::Kept,
        }
    }

    /// Past its last automatic retry, at hour 100.
    fn exhausted() -> Self {
        let mut run = Self::new();
        run.until(100 * HOUR);
        run
    }

    /// Does all that falls due up to `end`, and gives the times of the checks.
    fn until(&mut self, end: i64) -> Vec<i64> {
        let mut checks = Vec::new();
        for _ in 0..1000 {
            let Some((due, step)) = self
                .schedule
                .next(&self.status, at(self.now))
                .filter(|(due, _)| *due <= at(end))
            else {
                self.now = end;
                return checks;
            };
            self.now = self.now.max((due - at(0)).num_seconds());
            let now = at(self.now);
            let status = if step == Step::LookUp && self.schedule.is_due(step, &self.status, now) {
                checks.push(self.now);
                self.schedule.checked(&self.status, &self.dns, now, now)
            } else if step == Step::LookUpAgain {
                checks.push(self.now);
                self.schedule
                    .rechecked(&self.status, &self.finding, now, now)
            } else {
                self.schedule.settled(&self.status, now)
            };
            // Only what the status holds is kept, as if the operator restarted after every step.
            self.status = serde_json::from_value(serde_json::json!(status)).unwrap();
        }
        panic!("it never comes to rest: {:?}", self.status);
    }

    fn request(&mut self, value: &str) -> Vec<i64> {
        self.schedule.request = Some(value.into());
        self.until(self.now)
    }

    /// Verified at 0.
    fn verified() -> Self {
        let mut run = Self {
            dns: Ok(()),
            ..Self::new()
        };
        run.until(HOUR);
        run
    }

    /// Another namespace proves the name now.
    fn contest(&mut self) {
        let ours = [record("TXT"), record("CNAME")];
        self.schedule.contest = Some(Contest {
            proved_at: at(self.now),
            theirs: record("TXT"),
            ours,
        });
    }

    fn state(&self) -> (VerificationStatus, i32) {
        (
            self.status.verification_status.unwrap(),
            self.status.retry_attempts.unwrap(),
        )
    }
}

#[test]
fn the_record_is_shown_before_dns_is_asked() {
    let run = Run::new();
    assert_eq!(
        run.schedule.next(&run.status, at(0)),
        Some((at(0), Step::Settle))
    );
    let shown = run.schedule.settled(&run.status, at(0));
    assert_eq!(
        (shown.record, shown.verification_status),
        (Some(record("TXT")), Some(Pending))
    );
}

#[test]
fn the_first_hour_backs_off_from_five_seconds_to_five_minutes_and_uses_no_attempts() {
    let mut run = Run::new();
    let checks = run.until(HOUR);
    let waits: Vec<_> = checks.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert_eq!(checks[0], 0);
    assert_eq!(
        waits,
        [&[5, 10, 20, 40, 80, 160][..], &[300; 10], &[285]].concat()
    );
    assert_eq!(run.state(), (Pending, 0));
}

#[test]
fn ten_retries_six_hours_apart_lead_to_requires_manual() {
    let mut run = Run::new();
    run.until(HOUR);
    for attempt in 1..=10 {
        let due = HOUR + 6 * HOUR * i64::from(attempt);
        assert_eq!(run.status.next_retry_at, Some(at(due)));
        assert_eq!(run.until(due), [due]);
        assert_eq!(
            run.state(),
            (
                if attempt < 10 {
                    Pending
                } else {
                    RequiresManual
                },
                attempt
            )
        );
    }
    assert_eq!(run.schedule.next(&run.status, at(10_000 * HOUR)), None);
}

#[test]
fn an_operator_that_was_away_checks_once_and_uses_at_most_one_attempt() {
    let mut run = Run::new();
    run.until(60);
    run.now = 500 * HOUR;
    assert_eq!(
        (run.until(500 * HOUR), run.state()),
        (vec![500 * HOUR], (Pending, 0))
    );
    run.now = 900 * HOUR;
    assert_eq!(
        (run.until(900 * HOUR), run.state()),
        (vec![900 * HOUR], (Pending, 1))
    );
}

#[test]
fn changed_limits_apply_to_a_schedule_that_is_under_way() {
    let mut run = Run::new();
    run.until(HOUR);
    run.schedule.limits.auto_retry_interval_hours = 1;
    assert_eq!(run.until(3 * HOUR), [2 * HOUR, 3 * HOUR]);
    run.schedule.limits.max_auto_retry_attempts = 2;
    assert_eq!(
        (run.until(9 * HOUR), run.state()),
        (vec![], (RequiresManual, 2))
    );
    run.schedule.limits.max_auto_retry_attempts = 3;
    assert_eq!(
        (run.until(20 * HOUR), run.state()),
        (vec![9 * HOUR], (RequiresManual, 3))
    );
}

#[test]
fn a_verified_domain_is_never_checked_again() {
    let mut run = Run::new();
    run.until(10);
    run.dns = Ok(());
    assert_eq!(run.until(HOUR), [15]);
    run.dns = Err("no answer".into());
    run.schedule.record = Ok(record("CNAME"));
    assert!(run.request("again").is_empty() && run.until(1000 * HOUR).is_empty());
    assert_eq!(
        (run.state(), run.status.verified_at),
        ((Verified, 0), Some(at(15)))
    );
    assert_eq!(run.status.record, Some(record("CNAME")));
    assert_eq!(run.status.observed_verify_request.as_deref(), Some("again"));
    run.schedule.record = Err("a public suffix, in a newer list".into());
    assert_eq!(
        (run.until(2000 * HOUR), run.state()),
        (vec![], (Verified, 0))
    );
}

#[test]
fn what_can_never_verify_fails_with_no_lookup() {
    let mut run = Run::new();
    run.schedule.record = Err("a public suffix".into());
    assert!(run.request("please").is_empty() && run.until(1000 * HOUR).is_empty());
    assert_eq!(
        (run.status.verification_status, &run.status.record),
        (Some(Failed), &None)
    );
    assert_eq!(run.status.last_result.as_deref(), Some("a public suffix"));
    assert_eq!(
        run.status.observed_verify_request.as_deref(),
        Some("please")
    );
}

#[test]
fn another_method_starts_the_schedule_again() {
    let mut run = Run::exhausted();
    run.schedule.record = Ok(record("CNAME"));
    assert_eq!(run.until(100 * HOUR + 5), [100 * HOUR, 100 * HOUR + 5]);
    assert_eq!(
        (run.state(), run.status.record),
        ((Pending, 0), Some(record("CNAME")))
    );
}

#[test]
fn a_manual_retry_runs_once_and_leaves_the_schedule_alone() {
    let mut run = Run::new();
    run.until(2 * HOUR);
    assert_eq!(run.request("one"), [2 * HOUR]);
    assert_eq!(run.state(), (Pending, 0));
    assert_eq!(run.until(7 * HOUR), [7 * HOUR]);
}

#[test]
fn a_manual_retry_verifies_a_domain_that_has_no_attempts_left() {
    let mut run = Run::exhausted();
    run.dns = Ok(());
    run.request("one");
    assert_eq!(run.state(), (Verified, 10));
}

#[test]
fn a_manual_retry_over_the_limit_says_when_it_is_allowed_and_runs_then() {
    let mut run = Run::exhausted();
    run.schedule.limits.verification_rate_limit = 2;
    assert_eq!(run.request("one"), [100 * HOUR]);
    run.until(100 * HOUR + 60);
    assert_eq!(run.request("two"), [100 * HOUR + 60]);
    assert_eq!(run.status.next_manual_retry_at, None);
    assert!(run.request("three").is_empty());
    assert_eq!(run.status.next_manual_retry_at, Some(at(101 * HOUR)));
    assert_eq!(run.status.observed_verify_request.as_deref(), Some("two"));

    assert_eq!(run.until(200 * HOUR), [101 * HOUR]);
    assert_eq!(
        (run.state(), run.status.next_manual_retry_at),
        ((RequiresManual, 10), None)
    );
    assert_eq!(
        run.status.manual_retries,
        [at(100 * HOUR + 60), at(101 * HOUR)]
    );
}

#[test]
fn a_request_that_comes_with_a_new_domain_is_free_and_one_that_is_withdrawn_does_not_run() {
    let mut run = Run::new();
    assert_eq!(run.request("from git"), [0]);
    assert_eq!(run.request("one"), [0]);
    assert!(run.request("two").is_empty());
    assert_eq!(run.until(20), [5, 15]);
    assert_eq!(run.status.next_manual_retry_at, Some(at(HOUR)));
    run.schedule.request = None;
    run.until(20);
    assert_eq!(run.status.next_manual_retry_at, None);
}

#[test]
fn another_namespaces_proof_costs_one_look_up_and_a_stream_of_them_one_in_five_seconds() {
    let mut run = Run::verified();
    run.contest();
    assert_eq!(run.until(100 * HOUR), [HOUR, HOUR + 5]);
    let mut look_ups = 0;
    for _ in 0..60 {
        run.contest();
        look_ups += run.until(run.now + 1).len();
    }
    assert_eq!((look_ups, run.status.verified_at), (13, Some(at(0))));
}

#[test]
fn a_recheck_that_fails_is_repeated_ever_less_often_and_takes_nothing() {
    let mut run = Run {
        finding: Finding::Unknown("SERVFAIL".into()),
        ..Run::verified()
    };
    run.contest();
    assert_eq!(
        run.until(HOUR + 60),
        [0, 5, 10, 20, 40].map(|later| HOUR + later)
    );
    run.until(100 * HOUR);
    assert_eq!((run.until(124 * HOUR).len(), run.state().0), (4, Verified));
    run.schedule.contest = None;
    assert!(run.until(200 * HOUR).is_empty());
}

#[test]
fn a_proof_that_was_taken_over_is_tested_before_it_is_written_and_stays_lost() {
    let mut run = Run {
        finding: Finding::Gone,
        ..Run::new()
    };
    run.schedule.is_proven = true;
    run.contest();
    assert_eq!(
        run.schedule.next(&run.status, at(0)),
        Some((at(0), Step::LookUpAgain))
    );
    run.until(HOUR);
    assert_eq!((run.state().0, run.status.verified_at), (Pending, None));
}
