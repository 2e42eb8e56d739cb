//! Lets each namespace plan one rollback at a time, so that many of one's commands delay another's by one.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::model::Name;

#[derive(Default)]
pub struct Turns(parking_lot::Mutex<HashMap<Name, Weak<Mutex<()>>>>);

impl Turns {
    pub async fn take(&self, namespace: &Name) -> OwnedMutexGuard<()> {
        let turn = {
            let mut all = self.0.lock();
            all.retain(|_, turn| turn.strong_count() > 0);
            let turn = all
                .get(namespace)
                .and_then(Weak::upgrade)
                .unwrap_or_default();
            all.insert(namespace.clone(), Arc::downgrade(&turn));
            turn
        };
        turn.lock_owned().await
    }
}
