//! Collects the faults of one spec. After a fault a check returns a placeholder, so that other faults are found too.

use std::{fmt::Display, ops::RangeInclusive};

use super::curly_quotes;
use crate::model::{Fault, Name};

#[derive(Default)]
pub struct Faults(Vec<Fault>);

impl Faults {
    /// `field` is relative to `spec`.
    pub fn add(&mut self, field: impl Display, message: impl Into<String>) {
        self.0.push(Fault::new(format!("spec.{field}"), message));
    }

    pub fn push(&mut self, fault: Fault) {
        self.0.push(fault);
    }

    pub fn finish<T>(self, value: Option<T>) -> Result<T, Vec<Fault>> {
        match value {
            Some(value) if self.0.is_empty() => Ok(value),
            _ => Err(self.0),
        }
    }

    /// Parses a string of at most `max` characters.
    pub fn parse<T>(
        &mut self,
        field: impl Display,
        text: &str,
        max: usize,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        let length = text.chars().count();
        let parsed = if length > max {
            Err(format!("has {length} characters; the limit is {max}"))
        } else {
            parse(text)
        };
        parsed
            .map_err(|message| self.add(field, curly_quotes(text).map_or(message, Into::into)))
            .ok()
    }

    pub fn at_most(&mut self, field: impl Display, count: usize, max: usize) {
        if count > max {
            self.add(field, format!("has {count} items; the limit is {max}"));
        }
    }

    /// Parses each string of a list of at most `max.0` strings of at most `max.1` characters.
    pub fn list<T>(
        &mut self,
        field: &str,
        items: &[String],
        max: (usize, usize),
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Vec<T> {
        self.at_most(field, items.len(), max.0);
        let items = items.iter().enumerate();
        items
            .filter_map(|(at, item)| self.parse(format_args!("{field}[{at}]"), item, max.1, &parse))
            .collect()
    }

    pub fn number<T: TryFrom<i64> + Default>(
        &mut self,
        field: impl Display,
        value: i64,
        range: RangeInclusive<i64>,
    ) -> T {
        if !range.contains(&value) {
            self.add(
                field,
                format!(
                    "{value} is out of range; use a number from {} to {}",
                    range.start(),
                    range.end()
                ),
            );
        }
        T::try_from(value).unwrap_or_default()
    }

    /// The name of a Service. `port_field` is where its port belongs.
    pub fn service(&mut self, field: impl Display, text: &str, port_field: &str) -> Name {
        let Some((name, namespace, port)) = service_address(text) else {
            return self.label(field, text);
        };
        let port = port.unwrap_or("PORT");
        let home = namespace
            .map(|name| format!(", in an object of the namespace {name}"))
            .unwrap_or_default();
        self.add(
            field,
            format!(
                "takes only a Service's name; write service: {name} and {port_field}: {port}{home}"
            ),
        );
        Name::default()
    }

    /// The name of a namespace or Service.
    pub fn label(&mut self, field: impl Display, text: &str) -> Name {
        self.parse(field, text, 63, label).unwrap_or_default()
    }

    /// The name of an alias, environment or Secret.
    pub fn name(&mut self, field: impl Display, text: &str) -> Name {
        self.parse(field, text, 253, |text| lower_case_name(text, "-._"))
            .unwrap_or_default()
    }

    pub fn milliseconds(&mut self, field: &str, text: &str) -> Option<u64> {
        self.parse(field, text, 32, |text| {
            milliseconds(text).filter(|total| (1..=24 * 3_600_000).contains(total)).ok_or_else(|| {
                format!("{text:?} is not a duration from 1ms to 24h; write one such as 500ms, 30s or 1m30s")
            })
        })
    }

    pub fn tags(&mut self, tags: &[String]) {
        self.list("tags", tags, (32, 128), word);
    }
}

pub fn label(text: &str) -> Result<Name, String> {
    lower_case_name(text, "-")
}

/// The name, namespace and port in `web:80`, `http://web`, `web.shop.svc` or `shop/web`. `None` for a bare name.
pub fn service_address(text: &str) -> Option<(&str, Option<&str>, Option<&str>)> {
    let address = text
        .split_once("://")
        .map_or(text, |(_, rest)| rest.trim_end_matches('/'));
    let (host, port) = address
        .split_once(':')
        .map_or((address, None), |(host, port)| (host, Some(port)));
    let (name, namespace) = match (
        host.split_once('/'),
        &host.splitn(4, '.').collect::<Vec<_>>()[..],
    ) {
        (Some((namespace, name)), _) if address == text => (name, Some(namespace)),
        (None, &[name]) => (name, None),
        (None, &[name, namespace] | &[name, namespace, "svc", ..]) => (name, Some(namespace)),
        _ => return None,
    };
    let is_label = |part: &str| part.len() <= 63 && label(part).is_ok();
    let is_address = name != text
        && [Some(name), namespace, port]
            .into_iter()
            .flatten()
            .all(is_label);
    is_address.then_some((name, namespace, port))
}

pub fn cookie_name(text: &str) -> Result<String, String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte);
    if text.is_empty() || !text.bytes().all(is_plain) {
        return Err(format!(
            "{text:?} is not a cookie's name; use letters, digits and _ . -"
        ));
    }
    Ok(text.into())
}

pub fn word(text: &str) -> Result<String, String> {
    if text.trim().is_empty() || text.contains(char::is_control) {
        return Err(format!(
            "{text:?} is empty or has a control character; write a word"
        ));
    }
    Ok(text.to_owned())
}

fn lower_case_name(text: &str, inner: &str) -> Result<Name, String> {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    if text.starts_with(plain)
        && text.ends_with(plain)
        && text.chars().all(|c| plain(c) || inner.contains(c))
    {
        return Ok(text.into());
    }
    Err(format!(
        "{text:?} is not a valid name; use lower-case letters and digits, with {inner:?} between them"
    ))
}

/// The form that Kubernetes uses, in whole units: up to four pairs of a number and h, m, s or ms.
pub fn milliseconds(mut text: &str) -> Option<u64> {
    let mut total = 0;
    for _ in 0..4 {
        let (number, rest) = text.split_at(
            text.find(|c: char| !c.is_ascii_digit())
                .filter(|&digits| digits <= 6)?,
        );
        let units = [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000)];
        let (rest, factor) = units
            .iter()
            .find_map(|(unit, factor)| Some((rest.strip_prefix(unit)?, factor)))?;
        total += number.parse::<u64>().ok()? * factor;
        if rest.is_empty() {
            return Some(total);
        }
        text = rest;
    }
    None
}
