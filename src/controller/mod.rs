//! The operator: watches, the reconcile loop, status, publishing and leadership.

mod view;

pub use view::{Detail, Directive, Observed, Published, View, Views};
