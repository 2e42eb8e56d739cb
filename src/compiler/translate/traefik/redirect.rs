//! Traefik's `redirectRegex` middleware.

use regex::bytes::RegexBuilder;

use crate::api::foreign::middleware::RedirectRegex;
use crate::compiler::translate::budget::Budget;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::rewrite::Rewrite;
use crate::model::{Cost, Protocols};

/// Stands for every path, to see what becomes of it.
const SOME_PATH: &str = "/some-path";
/// Of the expression, and of its replacement.
const MAX_TEXT_BYTES: usize = 2048;
const MAX_COMPILED_BYTES: usize = 64 * 1024;

/// `None` unless every URL becomes a fixed one, or the whole path of some origins is put behind a
/// URL.
pub fn by_regex(plan: &mut Plan, options: &RedirectRegex, budget: &Budget) -> Option<()> {
    let RedirectRegex {
        regex,
        replacement,
        permanent,
    } = options;
    let regex = regex.replace(r"\/", "/");
    let status = if *permanent { 301 } else { 302 };
    let whole = regex.trim_start_matches('^').trim_end_matches('$');
    if [".*", "(.*)"].contains(&whole) && !replacement.contains('$') {
        plan.redirect_to(status, replacement);
        return Some(());
    }
    let ends = ["/(.*)", "/?(.*)", "(.*)"];
    let origin = ends
        .iter()
        .find_map(|end| regex.trim_end_matches('$').strip_suffix(end))?;
    let (_, host) = origin.split_once("://")?;
    let has_path = host.replace("[^/]", "").contains('/');
    if plan.host.is_wildcard() || has_path || plan.rewrite != Rewrite::Keep {
        return None;
    }
    if regex.len() > MAX_TEXT_BYTES || replacement.len() > MAX_TEXT_BYTES {
        return None;
    }

    budget
        .charge(cost(&regex, replacement, plan.host.as_str()))
        .ok()?;
    // These URLs are ASCII, as are Go's `\w` and `\d`, and Unicode's classes are costly to compile.
    let regex = RegexBuilder::new(&regex)
        .unicode(false)
        .size_limit(MAX_COMPILED_BYTES)
        .build()
        .ok()?;
    let schemes: &[&str] = match plan.protocols {
        Protocols::Redirect => &["https"],
        Protocols::HttpOnly => &["http"],
        Protocols::Both | Protocols::HttpsOnly => &["http", "https"],
    };
    let mut results = Vec::new();
    for scheme in schemes {
        let url = format!("{scheme}://{}{SOME_PATH}", plan.host);
        let replaced = regex.replace(url.as_bytes(), replacement.as_bytes());
        let replaced = String::from_utf8_lossy(&replaced).into_owned();
        results.push((replaced != url).then_some(replaced));
    }
    results.dedup();
    match results.as_slice() {
        [None] => Some(()),
        [Some(url)] => plan
            .redirect_below(status, url.strip_suffix(SOME_PATH)?)
            .then_some(()),
        _ => None,
    }
}

/// Of compiling `regex`, and of running it on a URL of `host`.
fn cost(regex: &str, replacement: &str, host: &str) -> Cost {
    // A counted repetition can make it as large as is allowed.
    let states = if regex.contains('{') {
        MAX_TEXT_BYTES
    } else {
        regex.len()
    };
    let url_bytes = host.len() + SOME_PATH.len() + "https://".len();
    let groups = regex.matches('(').count();
    let steps = states * url_bytes * (1 + groups / 16) + replacement.len() * url_bytes;
    Cost::RULE + Cost::of_thousandths(steps as u64 / 4)
}
