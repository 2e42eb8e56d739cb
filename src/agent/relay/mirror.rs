//! Sends copies of requests. A mirror that cannot keep up loses copies, and never holds a request back.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use axum::{BoxError, body::Body};
use bytes::Bytes;
use futures::stream;
use http::request::Parts;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::body::{RequestBody, Tap};
use super::{Relay, request, request::AdmittedRequest};
use crate::model::{Forward, Name, Table};
use crate::plugin::Call;

/// What one namespace's copies may hold at once.
const BUDGET_BYTES: usize = 16 << 20;
/// What a copy counts as before its body, which allows 256 at once.
const COPY_BYTES: u32 = 64 << 10;
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Budgets(Mutex<HashMap<Name, Weak<Semaphore>>>);

impl Budgets {
    fn of(&self, namespace: &Name) -> Arc<Semaphore> {
        let mut all = self.0.lock();
        all.get(namespace)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| {
                all.retain(|_, budget| budget.strong_count() > 0);
                let budget = Arc::new(Semaphore::new(BUDGET_BYTES));
                all.insert(namespace.clone(), Arc::downgrade(&budget));
                budget
            })
    }
}

/// `None` marks the end.
type Piece = Option<(Bytes, OwnedSemaphorePermit)>;

struct Feed {
    pieces: mpsc::UnboundedSender<Piece>,
    budget: Arc<Semaphore>,
}

impl Tap for Feed {
    fn take(&mut self, data: &Bytes) -> bool {
        // A slice would keep the whole buffer that it was read into.
        let room = u32::try_from(data.len() + 128)
            .ok()
            .and_then(|bytes| self.budget.clone().try_acquire_many_owned(bytes).ok());
        room.is_some_and(|room| {
            self.pieces
                .send(Some((Bytes::copy_from_slice(data), room)))
                .is_ok()
        })
    }

    fn end(self: Box<Self>) {
        let _ = self.pieces.send(None);
    }
}

/// It fails if the feed is cut, so that the mirror never takes part of a body for the whole.
fn fed_body(pieces: mpsc::UnboundedReceiver<Piece>) -> Body {
    Body::from_stream(stream::try_unfold(pieces, async |mut pieces| {
        let piece = pieces.recv().await.ok_or("the copy was cut short")?;
        Ok::<_, BoxError>(piece.map(|(data, _room)| (data, pieces)))
    }))
}

impl Relay {
    /// `call` has passed the check of `forward`. What its plugins set may be a credential, so no copy has that.
    pub(super) fn mirror(
        self: &Arc<Self>,
        table: &Arc<Table>,
        forward: &Forward,
        head: &Parts,
        call: &Call,
        body: &mut RequestBody,
    ) {
        let chosen = forward
            .mirrors
            .iter()
            .filter(|mirror| fastrand::u32(..1_000_000) < mirror.per_million);
        for mirror in chosen {
            if request::upgrade(&head.headers).is_some() {
                break;
            }
            let budget = self.mirror_budgets.of(&call.tenant);
            let Ok(room) = budget.clone().try_acquire_many_owned(COPY_BYTES) else {
                continue;
            };
            let mut head = head.clone();
            let mut call = call.clone();
            head.extensions.clear();
            call.headers.remove(http::header::EXPECT);
            std::mem::take(&mut call.changes)
                .keys()
                .for_each(|name| drop(call.headers.remove(name)));
            let (pieces, feed) = mpsc::unbounded_channel();
            let copy = RequestBody::copy(if body.is_end_stream() {
                Body::empty()
            } else {
                fed_body(feed)
            });
            body.tap(Box::new(Feed { pieces, budget }));
            let sending =
                self.clone()
                    .send_copy(table.clone(), mirror.forward.clone(), head, call, copy);
            tokio::spawn(async move {
                let _room = room;
                tokio::time::timeout(PATIENCE, sending).await
            });
        }
    }

    async fn send_copy(
        self: Arc<Self>,
        table: Arc<Table>,
        forward: Arc<Forward>,
        mut head: Parts,
        mut call: Call,
        body: RequestBody,
    ) -> Option<()> {
        let target = forward.rewrite(&call.method, &call.target).ok()?;
        self.checker
            .run(&table, &forward.chain, &mut call)
            .await
            .ok()?;
        let admitted = AdmittedRequest::new(forward, &target, call).ok()?;
        let mut response = self
            .send(&table, &mut head, &admitted, body, &mut None)
            .await
            .ok()?
            .into_body();
        // Read to its end, so that the connection can be used again.
        while response.frame().await?.is_ok() {}
        None
    }
}
