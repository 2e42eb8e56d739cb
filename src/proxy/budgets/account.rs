//! What one namespace has under way.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use tower::retry::budget::TpsBudget;

use crate::plugin::TREE_FACTOR;

/// A namespace may retry this often, and half of its requests besides.
const RETRIES_PER_SECOND: u32 = 10;
const RETRIED_SHARE: f32 = 0.5;
const RETRY_WINDOW: Duration = Duration::from_secs(10);

pub struct Account {
    /// Of the namespace alone.
    pub own: Usage,
    /// Of the namespace and all of its descendants.
    pub subtree: Usage,
}

pub struct Usage {
    pub bytes: Gauge,
    pub requests: Gauge,
    pub copies: Gauge,
    pub retries: TpsBudget,
}

#[derive(Default)]
pub struct Gauge(AtomicUsize);

impl Default for Account {
    fn default() -> Self {
        let usage = |retries_per_second| Usage {
            bytes: Gauge::default(),
            requests: Gauge::default(),
            copies: Gauge::default(),
            retries: TpsBudget::new(RETRY_WINDOW, retries_per_second, RETRIED_SHARE),
        };
        Self {
            own: usage(RETRIES_PER_SECOND),
            subtree: usage(RETRIES_PER_SECOND * TREE_FACTOR),
        }
    }
}

impl Gauge {
    pub fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    pub fn add(&self, amount: usize) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn subtract(&self, amount: usize) {
        self.0.fetch_sub(amount, Ordering::Relaxed);
    }
}
