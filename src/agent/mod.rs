//! Runs beside a proxy: loads it, proves what it serves, and checks requests for it.

mod check;
mod state;
