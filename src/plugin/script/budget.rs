//! What one run of a script may spend. A run stays on its thread, so its account is kept there.

use std::{
    cell::RefCell,
    time::{Duration, Instant},
};

use rhai::{Dynamic, EvalAltResult, Position};

use crate::plugin::call::Stop;

const MAX_OPERATIONS: u64 = 200_000;
const MAX_TIME: Duration = Duration::from_millis(100);
/// So a small script is never blamed for a pause of its thread.
const OPERATIONS_BETWEEN_CLOCK_READS: u64 = 128;
/// Rhai limits each value, but not the keys of a map nor all values together. Whatever a script builds comes from
/// what it reads, so charging for every read bounds the whole.
const MAX_BYTES: usize = 32 << 20;

pub type Outcome<T> = Result<T, Box<EvalAltResult>>;

struct Account {
    operations: u64,
    bytes: usize,
    started: Instant,
    /// Kept here as well as thrown, since some of Rhai's functions swallow the errors of their callbacks.
    ended: Option<Stop>,
}

impl Account {
    fn new() -> Self {
        Self {
            operations: 0,
            bytes: 0,
            started: Instant::now(),
            ended: None,
        }
    }
}

thread_local! {
    static ACCOUNT: RefCell<Account> = RefCell::new(Account::new());
}

/// The result of `run`, and why it was ended, if it was.
pub fn within<T>(run: impl FnOnce() -> T) -> (T, Option<Stop>) {
    ACCOUNT.set(Account::new());
    let result = run();
    (
        result,
        ACCOUNT.with_borrow_mut(|account| account.ended.take()),
    )
}

/// Ends the run. A script cannot catch this.
pub fn end<T>(stop: Stop) -> Outcome<T> {
    ACCOUNT.with_borrow_mut(|account| account.ended = account.ended.take().or(Some(stop)));
    Err(EvalAltResult::ErrorTerminated(Dynamic::UNIT, Position::NONE).into())
}

pub fn spend_operation() -> Outcome<()> {
    let exceeded = ACCOUNT.with_borrow_mut(|account| {
        account.operations += 1;
        if account.operations > MAX_OPERATIONS || account.ended.is_some() {
            return Some("it ran too many operations");
        }
        let reads_clock = account.operations % OPERATIONS_BETWEEN_CLOCK_READS == 0;
        (reads_clock && account.started.elapsed() > MAX_TIME).then_some("it ran too long")
    });
    exceeded.map_or(Ok(()), |cause| end(Stop::broken(cause)))
}

pub fn spend_bytes(bytes: usize) -> Outcome<()> {
    let spent = ACCOUNT.with_borrow_mut(|account| {
        account.bytes = account.bytes.saturating_add(bytes);
        account.bytes
    });
    if spent > MAX_BYTES {
        end(Stop::broken("it handled too much data"))
    } else {
        Ok(())
    }
}

/// About how much memory a copy of `value` takes.
pub fn weight(value: &Dynamic) -> usize {
    let inner = if let Ok(text) = value.as_immutable_string_ref() {
        text.len()
    } else if let Ok(items) = value.as_array_ref() {
        items.iter().map(weight).sum()
    } else if let Ok(map) = value.as_map_ref() {
        map.iter()
            .map(|(key, value)| size_of_val(key) + key.len() + weight(value))
            .sum()
    } else {
        0
    };
    size_of::<Dynamic>() + inner
}
