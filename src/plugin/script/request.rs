//! What a script can see and do.

use std::sync::Arc;

use http::StatusCode;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use rhai::{Dynamic, Engine, INT, ImmutableString, Map};

use super::budget::{self, Outcome};
use crate::plugin::call::{Stop, joined};
use crate::plugin::{Call, Denial};

const MAX_URL_BYTES: usize = 8192;
const MAX_DETAIL_CHARACTERS: usize = 1024;

/// A handle, so that a function that is passed the request changes the same one.
#[derive(Clone)]
pub struct Request {
    call: Arc<Mutex<Call>>,
    secret: Option<ImmutableString>,
}

impl Request {
    pub fn new(call: Call, secret: Option<&str>) -> Self {
        Self {
            call: Arc::new(Mutex::new(call)),
            secret: secret.map(Into::into),
        }
    }

    pub fn call(&self) -> Call {
        self.call.lock().clone()
    }

    fn read(&self, part: impl FnOnce(&Call) -> Dynamic) -> Outcome<Dynamic> {
        charged(part(&self.call.lock()))
    }

    fn change(&self, name: &str, value: &str) -> Outcome<()> {
        self.call
            .lock()
            .change(name, value.as_bytes())
            .or_else(|cause| budget::end(Stop::broken(cause)))
    }
}

pub(super) fn charged(value: Dynamic) -> Outcome<Dynamic> {
    budget::spend_bytes(budget::weight(&value)).map(|()| value)
}

type Property = (&'static str, fn(&Call) -> Dynamic);

const PROPERTIES: [Property; 9] = [
    ("method", |call| call.method.as_str().into()),
    ("scheme", |call| call.scheme().into()),
    ("host", |call| call.host.as_str().into()),
    // Decoded and merged as a backend may, so that no spelling is a way round a comparison.
    ("path", |call| {
        let normalized = call.target.normalized();
        percent_decode_str(&normalized.as_ref().unwrap_or(&call.target).path)
            .decode_utf8_lossy()
            .into_owned()
            .into()
    }),
    ("query", |call| {
        call.target.query.as_deref().unwrap_or_default().into()
    }),
    ("client_ip", |call| call.client.to_string().into()),
    ("tenant", |call| (*call.tenant).into()),
    ("consumer", |call| {
        call.consumer()
            .map_or(Dynamic::UNIT, |consumer| consumer.name.into())
    }),
    ("headers", |call| {
        call.headers
            .keys()
            .map(|name| (name.as_str().into(), header(&call.headers, name.as_str())))
            .collect::<Map>()
            .into()
    }),
];

pub fn register(engine: &mut Engine) {
    engine.register_type_with_name::<Request>("Request");
    for (name, part) in PROPERTIES {
        // As request.path and as request.path(): with header() beside them, people write both.
        engine.register_get(name, move |request: &mut Request| request.read(part));
        engine.register_fn(name, move |request: Request| request.read(part));
    }
    engine
        .register_get("secret", |request: &mut Request| {
            charged(request.secret.clone().map_or(Dynamic::UNIT, Into::into))
        })
        .register_fn("header", |request: Request, name: &str| {
            request.read(|call| header(&call.headers, name))
        })
        .register_fn("param", |request: Request, name: &str| {
            request.read(|call| parameter(call, name))
        })
        .register_fn(
            "set_header",
            |request: Request, name: &str, value: Dynamic| request.change(name, &value.to_string()),
        )
        .register_fn("remove_header", |request: Request, name: &str| {
            request.change(name, "")
        })
        .register_fn("redirect", redirect)
        .register_fn("reject", reject)
        .register_fn("reject", |status: INT| {
            reject(status, "The request is not allowed.")
        });
}

pub(super) fn header(headers: &http::HeaderMap, name: &str) -> Dynamic {
    joined(headers, name).map_or(Dynamic::UNIT, |value| {
        String::from_utf8_lossy(&value).into_owned().into()
    })
}

/// Repeats are joined: backends disagree on which counts, so a guard must see them all.
fn parameter(call: &Call, name: &str) -> Dynamic {
    let pairs =
        url::form_urlencoded::parse(call.target.query.as_deref().unwrap_or_default().as_bytes());
    let values: Vec<_> = pairs
        .filter(|(key, _)| key == name)
        .map(|(_, value)| value)
        .collect();
    if values.is_empty() {
        Dynamic::UNIT
    } else {
        values.join(",").into()
    }
}

/// It ends the script, so a forgotten `return` lets nobody in.
fn reject(status: INT, detail: &str) -> Outcome<()> {
    let status = u16::try_from(status)
        .ok()
        .filter(|status| (400..600).contains(status));
    let detail: String = detail.chars().take(MAX_DETAIL_CHARACTERS).collect();
    budget::end(
        match status.and_then(|status| StatusCode::from_u16(status).ok()) {
            Some(status) => Denial::problem(status, "plugin_rejected", &detail).into(),
            None => Stop::broken("reject needs a status from 400 to 599"),
        },
    )
}

/// It ends the script too.
fn redirect(status: INT, url: &str) -> Outcome<()> {
    let status = u16::try_from(status)
        .ok()
        .filter(|status| [301, 302, 303, 307, 308].contains(status));
    let status = status.and_then(|status| StatusCode::from_u16(status).ok());
    let response = if (1..=MAX_URL_BYTES).contains(&url.len()) {
        status.and_then(|status| Denial::redirect(status, url))
    } else {
        None
    };
    let wrong = || {
        Stop::broken("redirect needs the status 301, 302, 303, 307 or 308, and a URL on one line")
    };
    budget::end(response.map_or_else(wrong, Into::into))
}
