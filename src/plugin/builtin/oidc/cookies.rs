//! The cookies of `oidc`: those of each session, and one that ties sign-ins to their browser.

use std::time::Duration;

use http::HeaderValue;

use crate::plugin::Call;
use crate::plugin::proofs::{COOKIE_PREFIX, HOST_ONLY};

/// Browsers keep a cookie of up to 4,096 bytes, with its name and attributes.
const PART_BYTES: usize = 3900;
const MAX_PARTS: usize = 8;
/// Half of what a request's headers may be.
pub const MAX_SESSION_BYTES: usize = PART_BYTES * MAX_PARTS;
const BROWSER: &str = "browser";

/// The sealed session of the guard `id`. Its first part starts with the number of parts.
pub fn session(call: &Call, id: &str) -> Option<String> {
    let part = |number| call.proofs.cookies.get(&part_name(call, id, number));
    let (count, first) = part(0)?.split_once('.')?;
    let count = count.parse().ok().filter(|count| *count <= MAX_PARTS)?;
    (1..count).try_fold(first.to_owned(), |all, number| {
        Some(all + part(number)?.as_str())
    })
}

/// `sealed` is ASCII, of at most [`MAX_SESSION_BYTES`].
pub fn set_session(call: &mut Call, id: &str, sealed: &str) {
    let count = sealed.len().div_ceil(PART_BYTES);
    let mut parts = sealed
        .as_bytes()
        .chunks(PART_BYTES)
        .map(String::from_utf8_lossy);
    for number in 0..MAX_PARTS {
        let name = part_name(call, id, number);
        match parts.next() {
            Some(part) if number == 0 => set(call, &name, &format!("{count}.{part}"), None),
            Some(part) => set(call, &name, &part, None),
            None if call.proofs.cookies.contains_key(&name) => remove(call, &name),
            None => {}
        }
    }
}

/// Removes each session that the browser has sent, if its guard's id `is_unwanted`.
pub fn remove_sessions(call: &mut Call, is_unwanted: impl Fn(&str) -> bool) {
    let prefix = name(call, "");
    let is_doomed = |name: &&String| {
        let rest = name
            .strip_prefix(&prefix)
            .and_then(|rest| rest.split_once('-'));
        rest.is_some_and(|(id, _)| is_unwanted(id)) && name[prefix.len()..].bytes().all(is_plain)
    };
    // The response must stay within what proxies take.
    let doomed = call
        .proofs
        .cookies
        .keys()
        .filter(is_doomed)
        .take(8 * MAX_PARTS);
    for name in doomed.cloned().collect::<Vec<_>>() {
        remove(call, &name);
    }
}

/// The random value by which the gateway knows this browser during a sign-in. All of its tabs share it.
pub fn browser(call: &Call) -> Option<&String> {
    let value = call.proofs.cookies.get(&name(call, BROWSER));
    value.filter(|value| (16..=64).contains(&value.len()) && value.bytes().all(is_plain))
}

pub fn set_browser(call: &mut Call, value: &str, kept_for: Duration) {
    set(call, &name(call, BROWSER), value, Some(kept_for));
}

fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_".contains(&byte)
}

fn part_name(call: &Call, id: &str, number: usize) -> String {
    name(call, &format!("{id}-{number}"))
}

fn name(call: &Call, suffix: &str) -> String {
    let host_only = if call.secure { HOST_ONLY } else { "" };
    format!("{host_only}{COOKIE_PREFIX}{suffix}")
}

fn remove(call: &mut Call, name: &str) {
    set(call, name, "", Some(Duration::ZERO));
}

/// With no `max_age`, it lasts until the browser is closed.
fn set(call: &mut Call, name: &str, value: &str, max_age: Option<Duration>) {
    let secure = if call.secure { "; Secure" } else { "" };
    let max_age = max_age.map_or(String::new(), |age| format!("; Max-Age={}", age.as_secs()));
    let line = format!("{name}={value}; Path=/; HttpOnly; SameSite=Lax{secure}{max_age}");
    call.cookies.extend(HeaderValue::try_from(line).ok());
}
