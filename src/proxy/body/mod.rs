//! Bodies on their way through.

mod paced;
mod request;

pub use paced::{Paced, Pacing};
pub use request::{RequestBody, Tap};
