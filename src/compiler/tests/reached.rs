//! What becomes of a request, as far as guards go.

use crate::model::{ObjectKey, Outcome, Phase, Request, Table};

#[derive(Clone, Debug, PartialEq)]
pub enum Reached {
    /// This object sends it to a backend, and no guard checks it.
    Open(ObjectKey),
    Guarded(ObjectKey),
    Status(u16),
}

/// `request` is such as `GET a.test/path`, over plain HTTP.
pub fn request(request: &str) -> Request {
    let (method, url) = request.split_once(' ').unwrap();
    let (host, target) = url.split_at(url.find('/').unwrap());
    Request {
        method: method.into(),
        host: host.into(),
        target: target.into(),
        ..Request::default()
    }
}

pub fn reached(table: &Table, request: &Request) -> Reached {
    let lookup = table.lookup(request);
    match lookup.outcome {
        Outcome::Forward { forward, .. } => {
            let mut steps = forward.chain.plugins.iter();
            let object = lookup.object.unwrap();
            if steps.any(|step| step.binding.phase == Phase::Guard) {
                Reached::Guarded(object)
            } else {
                Reached::Open(object)
            }
        }
        Outcome::Refuse(refusal) => Reached::Status(refusal.status()),
        Outcome::RedirectToHttps { .. } => Reached::Status(308),
        other => panic!("{other:?}"),
    }
}
