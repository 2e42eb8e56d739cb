//! Who a request comes from, as guards, egress and client certificates have found.

use super::call::{Call, GuardConsumer};
use crate::model::{CLIENT_SUBJECT_HEADER, Name, ObjectKey};

#[derive(Clone, Copy)]
pub struct Consumer<'a> {
    pub name: &'a str,
    /// The namespace that chose the name, and could choose any other. `None` for the API server.
    pub named_by: Option<&'a Name>,
}

impl Call {
    /// Notes who a guard of `declared_by` has found. A blank name is nobody.
    pub(super) fn name_consumer(&mut self, declared_by: &ObjectKey, name: &str) {
        if !name.trim().is_empty() {
            self.consumers.push(GuardConsumer {
                name: name.into(),
                declared_by: declared_by.clone(),
            });
        }
    }

    /// The one that scripts and the access log show.
    pub fn consumer(&self) -> Option<Consumer<'_>> {
        self.consumer_with(self.consumers.first())
    }

    /// The one that a limit of `owner` counts. Its own guards come before those of others.
    pub fn consumer_for(&self, owner: &ObjectKey) -> Option<Consumer<'_>> {
        let all = || self.consumers.iter();
        let of_object = all().find(|it| it.declared_by == *owner);
        let of_namespace = || all().find(|it| it.declared_by.namespace == owner.namespace);
        self.consumer_with(of_object.or_else(of_namespace).or(self.consumers.first()))
    }

    fn consumer_with<'a>(&'a self, by_guard: Option<&'a GuardConsumer>) -> Option<Consumer<'a>> {
        if let Some(name) = &self.service_account {
            return Some(Consumer {
                name,
                named_by: None,
            });
        }
        if let Some(GuardConsumer { name, declared_by }) = by_guard {
            return Some(Consumer {
                name,
                named_by: Some(&declared_by.namespace),
            });
        }
        let subject = self.headers.get(CLIENT_SUBJECT_HEADER)?;
        Some(Consumer {
            name: str::from_utf8(subject.as_bytes()).ok()?,
            named_by: Some(&self.tenant),
        })
    }
}
