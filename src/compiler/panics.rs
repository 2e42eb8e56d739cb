//! Turns a panic into a failure of the work that caused it.

use std::panic::{AssertUnwindSafe, catch_unwind};

/// A panic's message may quote a whole value.
const MAX_CAUSE_BYTES: usize = 200;

/// The error is the panic's message. The caller must not use what `work` was changing.
pub fn catch<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|payload| {
        let formatted = payload.downcast_ref::<String>().map(String::as_str);
        let cause = formatted.or(payload.downcast_ref::<&str>().copied());
        let cause = cause.unwrap_or("no message");
        cause[..cause.floor_char_boundary(MAX_CAUSE_BYTES)].to_owned()
    })
}

/// What the owner of the object is told.
pub(super) fn message(cause: &str) -> String {
    format!(
        "makes the compiler fail ({cause}); undo the last change, and report this as a bug of Pointsman"
    )
}

/// Unit tests make a stage panic by naming an object `panics-in-STAGE`.
#[cfg(test)]
pub(super) fn in_tests(stage: &str, key: &crate::model::ObjectKey) {
    assert!(
        key.name.strip_prefix("panics-in-") != Some(stage),
        "a test's panic in {stage}"
    );
}
