//! A line in the default format of ingress-nginx or Traefik. Both extend the combined log format,
//! and neither has the host.

use std::borrow::Cow;

use super::logged::{Choice, Logged, is_present};

pub fn parse(line: &str) -> Option<Logged<'_>> {
    let (_, rest) = line.split_once("] \"")?;
    // Traefik does not escape a quote in the query.
    let version = rest.find(" HTTP/")?;
    let (request, rest) = rest.split_at(version + rest[version..].find('"')?);
    let mut logged = Logged::of_request_line(request)?;
    if logged.target.contains("\\x") {
        // nginx writes a byte that is no plain ASCII as \xHH.
        logged.target = logged.target.replace("\\x", "%").into();
    }
    let (status, rest) = rest.strip_prefix("\" ")?.split_once(' ')?;
    logged.status = status.parse().ok();
    add_traefiks(&mut logged, rest).or_else(|| add_nginxs(&mut logged, rest))?;
    Some(logged)
}

/// The line ends in `"ROUTER" "SERVER" 3ms`.
fn add_traefiks<'a>(logged: &mut Logged<'a>, rest: &'a str) -> Option<()> {
    let (rest, _) = rest.strip_suffix("ms")?.rsplit_once("\" ")?;
    let (rest, server) = rest.rsplit_once("\" \"")?;
    let (_, router) = rest.rsplit_once('"')?;
    logged.router = present(router);
    logged.reached_backend = Some(is_present(server));
    if logged.router.is_none() && logged.status == Some(404) {
        logged.choice = Choice::NoRoute;
    }
    Some(())
}

/// After the user agent come `LENGTH TIME [UPSTREAM] [ALTERNATIVE] ADDRESS`.
fn add_nginxs<'a>(logged: &mut Logged<'a>, rest: &'a str) -> Option<()> {
    let rest = after_quoted(after_quoted(rest)?)?;
    let (_, rest) = rest.split_once(" [")?;
    let (upstream, rest) = rest.split_once("] ")?;
    let (alternative, rest) = match rest.strip_prefix('[') {
        Some(rest) => rest.split_once("] ")?,
        None => ("", rest),
    };
    logged.choice = Choice::of_nginx(present(upstream), present(alternative));
    logged.reached_backend = rest.split(' ').next().map(is_present);
    Some(())
}

/// What follows the next text in quotes.
fn after_quoted(text: &str) -> Option<&str> {
    let (_, mut rest) = text.split_once('"')?;
    loop {
        let (inner, after) = rest.split_once('"')?;
        let backslashes = inner.len() - inner.trim_end_matches('\\').len();
        if backslashes % 2 == 0 {
            return Some(after);
        }
        rest = after;
    }
}

fn present(value: &str) -> Option<Cow<'_, str>> {
    is_present(value).then_some(value.into())
}
