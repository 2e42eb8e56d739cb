//! Decides whether a request that has been sent goes to the next endpoint too.

use std::time::{Duration, Instant};

use http::{Method, StatusCode};

use crate::model::{Filters, NextUpstream, Retry, find_filter};
use crate::proxy::backend::Exchange;

pub struct Tries<'a> {
    settings: &'a NextUpstream,
    started: Instant,
}

impl<'a> Tries<'a> {
    /// `None` if the request is sent only once, or a policy's `retry` decides.
    pub fn of(filters: &'a Filters, method: &Method) -> Option<Self> {
        let settings = find_filter!(filters, Emulation)?.next_upstream.as_ref()?;
        let may_repeat =
            settings.any_method || !["POST", "PATCH", "LOCK"].contains(&method.as_str());
        (may_repeat && find_filter!(filters, Retry).is_none()).then(|| Self {
            settings,
            started: Instant::now(),
        })
    }

    /// How often it is sent again, and after which of the backend's own statuses.
    pub fn retry(&self) -> Retry {
        Retry {
            on_no_response: false,
            attempts: self.settings.tries.saturating_sub(1),
            on_status: self.settings.on_status.clone(),
            backoff: Duration::ZERO,
        }
    }

    pub fn call_for_another(&self, exchange: &Exchange) -> bool {
        let settings = self.settings;
        if settings
            .within_ms
            .is_some_and(|limit| self.started.elapsed() >= Duration::from_millis(limit))
        {
            return false;
        }
        match &exchange.response {
            Ok(response) => settings.on_status.contains(&response.status().as_u16()),
            Err(denial) if denial.0.status() == StatusCode::BAD_GATEWAY => settings.on_error,
            Err(denial) => denial.0.status() == StatusCode::GATEWAY_TIMEOUT && settings.on_timeout,
        }
    }
}
