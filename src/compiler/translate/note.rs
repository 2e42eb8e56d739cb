//! What a translation says about the objects that it reads.

use crate::model::Name;

/// An object that is translated.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Source {
    /// Its place among the objects, oldest first.
    pub seniority: usize,
    pub kind: &'static str,
    pub namespace: Name,
    pub name: Name,
}

/// What follows from something that cannot be carried over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Loss {
    /// The source controller ignored it too, so nothing differs.
    Ignored,
    /// The route works without it.
    Detail,
    /// A rule has no route at all.
    Rule,
    /// Another object has the same match, and keeps it.
    Conflict,
    /// The route would do something else, so it is not served.
    Behaviour,
    /// Likewise, and its requests must not reach another route either.
    Guard,
    /// Likewise, because the namespace's budget did not reach as far as to tell.
    Budget,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    pub loss: Loss,
    /// In the source.
    pub field: String,
    pub message: String,
}

impl Note {
    pub fn new(loss: Loss, field: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            loss,
            field: field.into(),
            message: message.into(),
        }
    }
}
