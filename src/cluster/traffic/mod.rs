//! Counts of requests: what agents report, and the last hour of them that the operator keeps.

mod counts;
mod format;
mod history;
mod report;

pub use counts::{BOUNDS, Counts, LAST_BOUND};
pub use format::{abbreviated, latency, percentile};
pub use history::{Gateways, MINUTES, SharedHistory};
pub use report::{Cursor, FailingCheck, REPORT_PATH, Report, Window};

pub use crate::model::Series;
