//! Built-in plugins, config checks and the script sandbox.

mod builtin;
mod call;
mod fetched;
mod outbound;
mod runtime;
mod schema;
mod script;
mod share;
mod workers;

pub use builtin::{BUILTINS, builtin_phase, check_builtin};
pub use call::{Call, Changes, Denial, credentials};
pub use runtime::Runtime;
pub use schema::ConfigSchema;
pub use script::check_script;
pub use share::{Flights, Hashed, Turns, hashed, lock};

#[cfg(test)]
pub mod testing;
