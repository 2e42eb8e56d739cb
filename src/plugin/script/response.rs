//! What a script can see of a response, and do to it.

use std::sync::Arc;

use http::{HeaderMap, response::Parts};
use parking_lot::Mutex;
use rhai::{Dynamic, Engine, INT, Map};

use super::budget::{self, Outcome};
use super::request::{charged, header};
use crate::model::MAX_HEADER_CHANGES;
use crate::plugin::call::{Stop, checked_header};

/// A handle, so that a function that is passed the response changes the same one.
#[derive(Clone)]
pub struct Response {
    status: u16,
    headers: Arc<Mutex<HeaderMap>>,
    most_lines: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum HeaderMode {
    Replace,
    Append,
}

impl Response {
    pub fn new(head: &Parts) -> Self {
        let status = head.status.as_u16();
        let most_lines = head.headers.len() + MAX_HEADER_CHANGES;
        Self {
            status,
            headers: Arc::new(Mutex::new(head.headers.clone())),
            most_lines,
        }
    }

    pub fn headers(&self) -> HeaderMap {
        self.headers.lock().clone()
    }

    fn change(&self, name: &str, value: &str, mode: HeaderMode) -> Outcome<()> {
        let change = || {
            let (_, name, value) = checked_header(name, value.as_bytes())?;
            let mut headers = self.headers.lock();
            if mode == HeaderMode::Replace {
                headers.remove(&name);
            }
            let Some(value) = value else { return Ok(()) };
            let fits = headers.len() < self.most_lines && headers.try_append(name, value).is_ok();
            if fits {
                Ok(())
            } else {
                Err("too many headers are changed")
            }
        };
        change().or_else(|cause| budget::end(Stop::broken(cause)))
    }
}

pub fn register(engine: &mut Engine) {
    engine
        .register_type_with_name::<Response>("Response")
        .register_get("status", |response: &mut Response| {
            INT::from(response.status)
        })
        .register_fn("status", |response: Response| INT::from(response.status))
        .register_get("headers", |response: &mut Response| {
            let headers = response.headers.lock();
            charged(
                headers
                    .keys()
                    .map(|name| (name.as_str().into(), header(&headers, name.as_str())))
                    .collect::<Map>()
                    .into(),
            )
        })
        .register_fn("header", |response: Response, name: &str| {
            charged(header(&response.headers.lock(), name))
        })
        .register_fn(
            "set_header",
            |response: Response, name: &str, value: Dynamic| {
                response.change(name, &value.to_string(), HeaderMode::Replace)
            },
        )
        .register_fn(
            "add_header",
            |response: Response, name: &str, value: Dynamic| {
                response.change(name, &value.to_string(), HeaderMode::Append)
            },
        )
        .register_fn("remove_header", |response: Response, name: &str| {
            response.change(name, "", HeaderMode::Replace)
        });
}
