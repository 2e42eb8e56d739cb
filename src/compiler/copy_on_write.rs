//! A part of the snapshot that most changes leave alone.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

/// Clones share the value until one of them changes it, and until then are compared by pointer.
#[derive(Clone, Debug, Default)]
pub struct CopyOnWrite<T>(Arc<T>);

impl<T> Deref for CopyOnWrite<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Clone> DerefMut for CopyOnWrite<T> {
    fn deref_mut(&mut self) -> &mut T {
        Arc::make_mut(&mut self.0)
    }
}

impl<T: PartialEq> PartialEq for CopyOnWrite<T> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0 == other.0
    }
}

impl<I, T: FromIterator<I>> FromIterator<I> for CopyOnWrite<T> {
    fn from_iter<All: IntoIterator<Item = I>>(items: All) -> Self {
        Self(Arc::new(items.into_iter().collect()))
    }
}
