//! Opens a task for each object that needs a person, and closes it when the object is fixed. Nothing waits for it.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use super::expiry::{Report, Reports};
use crate::api::{ConditionStatus, ConditionType};
use crate::operator::store::{Error, Need, Store};
use crate::operator::view::{View, Views};

/// Objects that are applied together often stall for a moment, until the last of them is there.
const SETTLE: Duration = Duration::from_secs(1);
/// How soon a wiped or returning database is noticed when the cluster is quiet.
const RECHECK: Duration = Duration::from_secs(5);

pub async fn run(store: Store, mut views: Views, expiries: Reports) {
    let hasher = RandomState::new();
    let mut written = None;
    loop {
        let view = views
            .borrow_and_update()
            .clone()
            .filter(|view| view.leading);
        let previous = written.take();
        let expiry = expiries.borrow().clone();
        // Without a report, the tasks of certificates would be closed, and then opened again.
        if let (Some(view), Some(expiry)) = (view, expiry) {
            let needs = needs(&view, &expiry);
            let hash = hasher.hash_one(&needs);
            match follow(&store, &needs, previous == Some(hash)).await {
                Ok(()) => written = Some(hash),
                Err(error) if error.is_unavailable() => {}
                Err(error) => tracing::warn!(%error, "cannot open or close tasks"),
            }
        }
        let _ = tokio::time::timeout(RECHECK, views.changed()).await;
        tokio::time::sleep(SETTLE).await;
    }
}

async fn follow(store: &Store, needs: &[Need<'_>], unchanged: bool) -> Result<(), Error> {
    if unchanged && store.count_needs().await? == needs.len() {
        Ok(())
    } else {
        store.follow_needs(needs).await
    }
}

/// A Domain that needs a manual retry is Stalled too. A certificate's task is that of the first object that uses it. An
/// object has one task, for its most urgent cause.
fn needs<'a>(view: &'a View, expiry: &'a Report) -> Vec<Need<'a>> {
    let stalls = view.observed.iter().filter_map(|(object, observed)| {
        let stall = observed.status.condition(ConditionType::Stalled)?;
        (stall.status == ConditionStatus::True).then(|| Need {
            object,
            reason: &stall.reason,
            message: &stall.message,
        })
    });
    let certificates = expiry.notices.iter().filter_map(|notice| {
        Some(Need {
            object: notice.objects.first()?,
            reason: notice.reason,
            message: &notice.message,
        })
    });
    let mut needs = BTreeMap::new();
    for need in stalls.chain(certificates) {
        needs.entry(need.object).or_insert(need);
    }
    needs.into_values().collect()
}
