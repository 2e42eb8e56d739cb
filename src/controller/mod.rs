//! The operator: watches, the reconcile loop, status, publishing and leadership.

mod issuer;
mod keys;
mod verification;
mod view;

pub use issuer::{Authority, Issuer};
pub use verification::Verifier;
pub use view::{Detail, Directive, Observed, Published, View, Views};
