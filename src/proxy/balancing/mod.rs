//! Chooses the pod for each request, and protects backends from more than they can take.

mod choice;
mod concurrency;
mod pods;

pub use choice::{Balancer, Choice, by_weight};
pub use concurrency::ConcurrencyLimits;
