//! One change to a header, with its value for one request.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::model::{Edit, Refusal, poses_as};

pub struct Change {
    pub edit: Edit,
    pub name: HeaderName,
    /// `None` if it is empty.
    value: Option<HeaderValue>,
    /// For a response, the position of the rule that says which ones it applies to.
    pub rule: usize,
}

impl Change {
    /// A decoded path can put a line break into a value, and such a request is refused.
    pub fn set(name: &str, value: &str) -> Result<Self, Refusal> {
        let value = HeaderValue::from_bytes(value.as_bytes()).map_err(|_| Refusal::InvalidPath)?;
        Ok(Self {
            edit: Edit::Set,
            name: HeaderName::try_from(name).map_err(|_| Refusal::Unavailable)?,
            value: (!value.is_empty()).then_some(value),
            rule: 0,
        })
    }

    pub fn apply(&self, headers: &mut HeaderMap) {
        if self.edit == Edit::Set {
            headers.remove(&self.name);
        }
        if let Some(value) = &self.value {
            let _ = headers.try_append(&self.name, value.clone());
        }
    }

    pub fn apply_to_request(&self, headers: &mut HeaderMap) {
        let posing = headers
            .keys()
            .filter(|name| poses_as(name.as_str(), self.name.as_str()));
        for name in posing.cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
        self.apply(headers);
    }
}
