//! Bodies on their way through.

pub mod deadline;
mod paced;
mod request;

pub use paced::{Paced, Pacing};
pub use request::{RequestBody, Tap};
