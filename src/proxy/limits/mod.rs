//! Rate limits, which hold for all gateway pods together.
//!
//! With Valkey, every request is counted there. Otherwise each pod admits requests by buckets of
//! its own, and settles them with the [`Ledger`] of the operator that leads. `governor` does not
//! fit: its state is tied to one quota, its keys are not bounded, and it cannot take from several
//! limits or none.

mod buckets;
mod census;
mod charge;
mod ledger;
mod limiter;
mod messages;
mod outbox;
mod pod;
mod valkey;

pub use charge::Charge;
pub use ledger::Ledger;
pub use limiter::{Limiter, POLL_TIME};
pub use messages::{Fleet, LIMITS_PATH, Poll, Report};
pub use valkey::limit_server;

#[cfg(test)]
mod tests;
