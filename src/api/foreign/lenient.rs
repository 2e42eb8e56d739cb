//! Ways to read a value so that a fault in it does not fail the whole object.
//!
//! They go on after an error, so they must read from a [`Value`] and never from a stream.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// A field that may have any value, as it makes no difference to the gateway.
pub type Ignored = serde::de::IgnoredAny;

/// A value that must not count as absent if it has the wrong shape. The error says what is wrong.
#[derive(Debug)]
pub struct Part<T>(pub Result<T, String>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Part<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Self(
            T::deserialize(from).map_err(|error| error.to_string()),
        ))
    }
}

/// The fields that a type does not have.
#[derive(Debug, Default, Deserialize)]
#[serde(transparent)]
pub struct UnknownFields(pub BTreeMap<String, Value>);

impl UnknownFields {
    /// The first name whose value is not null.
    pub fn first_set(&self) -> Option<&str> {
        let set = self.0.iter().find(|(_, value)| !value.is_null());
        set.map(|(name, _)| name.as_str())
    }

    pub fn are_unset(&self) -> bool {
        self.first_set().is_none()
    }
}

/// A value that counts as absent if it has the wrong shape.
#[derive(Clone, Debug, Default)]
pub struct OrDefault<T>(pub T);

impl<'de, T: Deserialize<'de> + Default> Deserialize<'de> for OrDefault<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        or_default(from).map(Self)
    }
}

/// As [`OrDefault`], for a field.
pub fn or_default<'de, D, T>(from: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    Ok(T::deserialize(from).unwrap_or_default())
}

/// A list whose items keep their positions, which messages name.
pub fn each_or_default<'de, D, T>(from: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    let items: Vec<OrDefault<T>> = or_default(from)?;
    Ok(items.into_iter().map(|item| item.0).collect())
}

/// A list without its items of the wrong shape.
pub fn readable_items<'de, D, T>(from: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    let items: Vec<Option<T>> = each_or_default(from)?;
    Ok(items.into_iter().flatten().collect())
}

/// Empty text counts as absent too.
pub fn text<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    let text: Option<String> = or_default(from)?;
    Ok(text.filter(|text| !text.is_empty()))
}
