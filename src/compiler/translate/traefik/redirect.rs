//! Traefik's `redirectRegex` and `redirectScheme` middlewares.

use regex::bytes::RegexBuilder;

use super::order;
use crate::api::foreign::ingress::NumberOrName;
use crate::api::foreign::middleware::RedirectRegex;
use crate::compiler::translate::budget::Budget;
use crate::compiler::translate::coverage::reaches_the_end;
use crate::compiler::translate::fidelity::Fidelity;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::rewrite::Rewrite;
use crate::model::{
    AskedFirst, Check, Cost, Pattern, Protocols, Return, ReturnTarget, Template, Test,
};

/// Stands for every path, to see what becomes of it.
const SOME_PATH: &str = "/some-path";
/// Of the expression, and of its replacement.
const MAX_TEXT_BYTES: usize = 2048;
const MAX_COMPILED_BYTES: usize = 64 * 1024;

/// Traefik keeps the method of any request but a GET.
fn redirect(plan: &mut Plan, permanent: bool, response: &Return) {
    let mut for_get = Return {
        status: if permanent { 301 } else { 302 },
        ..response.clone()
    };
    for_get
        .when
        .insert(0, Test::equals("$request_method", "GET"));
    order::respond(plan, for_get);
    order::respond(
        plan,
        Return {
            status: if permanent { 308 } else { 307 },
            ..response.clone()
        },
    );
}

/// To HTTPS.
pub fn by_scheme(plan: &mut Plan, port: Option<&NumberOrName>, permanent: bool) -> Option<()> {
    let port: u16 = match port {
        Some(NumberOrName::Number(port)) => (*port).try_into().ok()?,
        Some(NumberOrName::Name(port)) if !port.is_empty() => port.parse().ok()?,
        _ => 443,
    };
    if port != 443 && plan.fidelity != Fidelity::Fields {
        let url = Template::parse(&format!("https://$host:{port}$request_uri")).ok()?;
        let response = Return {
            asked_first: AskedFirst::Nobody,
            ..Return::new(
                vec![Test::equals("$scheme", "http")],
                302,
                ReturnTarget::Url(url),
            )
        };
        redirect(plan, permanent, &response);
        return Some(());
    }
    if plan.fidelity.is_exact() && !plan.is_only_secure {
        redirect(plan, permanent, &Return::to_https(302, ReturnTarget::Https));
    }
    plan.require_https();
    Some(())
}

/// `None` if it cannot be carried over.
pub fn by_regex(plan: &mut Plan, options: &RedirectRegex, budget: &Budget) -> Option<()> {
    match plan.fidelity {
        Fidelity::Exact => emulate(plan, options),
        Fidelity::Asked => as_fields(plan, options, budget).or_else(|| emulate(plan, options)),
        Fidelity::Fields => as_fields(plan, options, budget),
    }
}

fn emulate(plan: &mut Plan, options: &RedirectRegex) -> Option<()> {
    const URL: &str = "$scheme://$http_host$request_uri";
    let RedirectRegex {
        regex,
        replacement,
        permanent,
    } = options;
    // Go replaces every match. There is only one if it must be at the start, or reaches the end.
    let has_one_match =
        regex.starts_with('^') || reaches_the_end(regex) || regex.starts_with("http");
    if regex.len() > MAX_TEXT_BYTES || plan.rewrite != Rewrite::Keep || !has_one_match {
        return None;
    }
    let groups = Pattern::parse(regex).ok()?.groups();
    let pattern = Pattern::for_paths(&format!("(.*?)(?:{regex})(.*)")).ok()?;
    let mut url = "${1}".to_owned();
    let mut rest = replacement.as_str();
    while let Some((before, after)) = rest.split_once('$') {
        let name;
        (name, rest) = match after.strip_prefix('{') {
            Some(inner) => inner.split_once('}')?,
            None => after.split_at(
                after
                    .find(|c: char| !c.is_ascii_alphanumeric() && c != '_')
                    .unwrap_or(after.len()),
            ),
        };
        let number: usize = name.parse().ok().filter(|number| *number > 0)?;
        url.push_str(before);
        if number <= groups {
            url.push_str(&format!("${{{}}}", number + 1));
        }
    }
    let url = Template::parse(&format!("{url}{rest}${{{}}}", groups + 2))
        .ok()
        .filter(Template::fits_a_header)?;
    let when = vec![
        Test::new(URL, Check::Matches(pattern)),
        Test::new(URL, Check::Equals(url.clone())).negated(),
    ];
    redirect(
        plan,
        *permanent,
        &Return::new(when, 302, ReturnTarget::Url(url)),
    );
    Some(())
}

/// `None` unless every URL becomes a fixed one, or the whole path of some origins is put behind a
/// URL.
fn as_fields(plan: &mut Plan, options: &RedirectRegex, budget: &Budget) -> Option<()> {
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
