//! What each tenant's requests may hold and cause, so that none can exhaust the pod.

mod account;
mod stall;
mod tenant;

pub use stall::StallCharge;
pub use tenant::{Budgets, Overloaded, Reservation, Tenant, Ticket};

#[cfg(test)]
mod tests;
