//! Traefik's matchers and middlewares for paths.

use super::rule::Matcher;

use crate::compiler::translate::coverage::{
    Case, Coverage, MAX_EXPRESSION_BYTES, escape, reaches_the_end,
};
use crate::compiler::translate::headers::Side;
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::rewrite::Rewrite;
use crate::model::{HeaderEdit, HeaderRule, Pattern, Template};

/// Version 2 wrote expressions as `{name}` or `{name:regex}` within plain text. `None` if `text` has none.
pub fn from_template(text: &str, default: &str) -> Option<String> {
    let mut expression = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('{') {
        let mut depth = 1;
        let end = after.find(|c| {
            depth += i32::from(c == '{') - i32::from(c == '}');
            depth == 0
        })?;
        let (name, regex) = after[..end]
            .split_once(':')
            .unwrap_or((&after[..end], default));
        name.chars().next().filter(|first| first.is_alphabetic())?;
        expression.push_str(&format!("{}(?:{regex})", escape(before)));
        rest = &after[end + 1..];
    }
    (!expression.is_empty()).then(|| expression + escape(rest).as_str())
}

fn coverage(matcher: &str, path: &str) -> Option<Result<Coverage, Coverage>> {
    Some(match (matcher, from_template(path, "[^/]+")) {
        ("PathRegexp", _) => Coverage::found(path, Case::Sensitive),
        ("Path", Some(expression)) => Coverage::found(&format!("^{expression}$"), Case::Sensitive),
        ("PathPrefix", Some(expression)) => {
            Coverage::found(&format!("^{expression}"), Case::Sensitive)
        }
        ("Path", None) => Coverage::exact(path),
        ("PathPrefix", None) => Coverage::text(path),
        _ => return None,
    })
}

/// Says whether the matcher is known.
pub fn cover(plan: &mut Plan, matcher: &str, path: &str) -> bool {
    coverage(matcher, path)
        .map(|coverage| plan.cover(coverage, path))
        .is_some()
}

/// `None` if no path meets them all.
pub fn match_all(plan: &mut Plan, matchers: &[&Matcher<'_>]) -> Option<()> {
    let (mut wanted, excluded): (Vec<&Matcher<'_>>, Vec<_>) =
        matchers.iter().partition(|matcher| !matcher.is_negated);
    wanted.sort_by_key(|matcher| (matcher.name != "PathPrefix", matcher.arguments[0].len()));
    let mut is_said = wanted
        .pop()
        .is_none_or(|narrowest| cover(plan, narrowest.name, narrowest.arguments[0]));
    is_said &= wanted
        .iter()
        .all(|it| it.name == "PathPrefix" && plan.coverage.start().starts_with(it.arguments[0]));
    let named = |name: &str| {
        Vec::from_iter(
            excluded
                .iter()
                .filter(|it| it.name == name)
                .map(|it| it.arguments[0]),
        )
    };
    let texts = named("PathPrefix");
    let paths = named("Path");
    let start = plan.coverage.start();
    let is_exact = plan.coverage.is_exact();
    if texts.iter().any(|text| start.starts_with(text)) || (is_exact && paths.contains(&start)) {
        return None;
    }
    is_said &= texts.len() + paths.len() == excluded.len()
        && texts.iter().chain(&paths).all(|text| !text.contains('{'));
    if !excluded.is_empty() && !is_exact {
        is_said &= plan
            .coverage
            .without(&texts, &paths)
            .map(|rest| plan.coverage = rest)
            .is_some();
    }
    if !is_said {
        plan.lose_here(
            Loss::Behaviour,
            "one pattern cannot say all that the rule asks of the path; split the rule",
        );
    }
    Some(())
}

/// The part of `plan` whose paths `narrower` matches, which goes ahead of it.
fn part_of(plan: &Plan, narrower: Coverage, step: usize) -> Plan {
    let mut part = Plan {
        coverage: narrower,
        ..plan.clone()
    };
    part.rank.part += step;
    part
}

/// `None` if a Route cannot do as the middleware does. That holds for those below too.
pub fn add_prefix(plan: &mut Plan, prefix: &str) -> Option<()> {
    let prefix = prefix.trim_end_matches('/');
    match &mut plan.rewrite {
        Rewrite::Keep => {
            plan.rewrite = Rewrite::Prefix {
                strip: String::new(),
                add: prefix.into(),
            }
        }
        Rewrite::Prefix { add, .. } => add.insert_str(0, prefix),
        Rewrite::Template(_) => return None,
    }
    Some(())
}

pub fn replace(plan: &mut Plan, path: &str) -> Option<()> {
    if matches!(plan.rewrite, Rewrite::Template(_)) {
        return None;
    }
    tell_replaced(plan);
    plan.rewrite = Rewrite::Template(path.replace('$', "$$"));
    Some(())
}

/// Traefik tells the backend which path it has replaced.
fn tell_replaced(plan: &mut Plan) {
    if !plan.fidelity.is_exact() {
        return;
    }
    if plan.rewrite != Rewrite::Keep {
        plan.lose_here(
            Loss::Detail,
            "X-Replaced-Path has the client's path, and not the one before the last rewrite",
        );
    }
    let edit = HeaderEdit::append("X-Replaced-Path", Template::of("$request_path"));
    plan.emulation
        .request_headers
        .push(HeaderRule::always([edit]));
}

/// Gives the parts of `plan` that go ahead of it. `step` is above any later middleware's.
pub fn strip_prefix(plan: &mut Plan, prefixes: &[String], step: usize) -> Option<Vec<Plan>> {
    if plan.rewrite != Rewrite::Keep {
        return None;
    }
    let mut parts = Vec::new();
    for (at, prefix) in prefixes.iter().enumerate() {
        if plan.coverage.start().starts_with(prefix) {
            strip(plan, prefix);
            break;
        }
        if prefix.starts_with(plan.coverage.start()) && !plan.coverage.is_exact() {
            if !plan.coverage.is_text || prefixes.len() > 8 {
                return None;
            }
            let mut part = part_of(
                plan,
                Coverage::text(prefix).ok()?,
                step * (prefixes.len() - at),
            );
            strip(&mut part, prefix);
            parts.push(part);
        }
    }
    Some(parts)
}

fn strip(plan: &mut Plan, prefix: &str) {
    plan.headers
        .change(Side::Request, "X-Forwarded-Prefix", prefix);
    plan.rewrite = match prefix.trim_end_matches('/') {
        "" => Rewrite::Keep,
        strip => Rewrite::Prefix {
            strip: strip.into(),
            add: String::new(),
        },
    };
}

/// As [`strip_prefix`].
pub fn replace_by_regex(
    plan: &mut Plan,
    regex: &str,
    replacement: &str,
    step: usize,
) -> Option<Vec<Plan>> {
    if plan.rewrite != Rewrite::Keep || regex.len() > MAX_EXPRESSION_BYTES {
        return None;
    }
    let mut regex = regex.trim().to_owned();
    let mut replacement = replacement.trim().to_owned();
    // Go replaces only what matches, and keeps the rest.
    let rest = Pattern::parse(&regex).ok()?.groups() + 1;
    if !reaches_the_end(&regex) {
        regex.push_str("(.*)");
        replacement.push_str(&format!("${{{rest}}}"));
    }
    let narrower = Coverage::found(&regex, Case::Sensitive).ok()?;
    let start = plan.coverage.start();
    let its_start = narrower.start();
    let may_match =
        start.starts_with(its_start) || (its_start.starts_with(start) && !plan.coverage.is_exact());
    if !may_match {
        return Some(Vec::new());
    }
    if let Some(rewrite) = moved_prefix(&regex, &replacement, start) {
        tell_replaced(plan);
        plan.rewrite = rewrite;
        return Some(Vec::new());
    }
    let is_within = plan.coverage.is_text && its_start.starts_with(start);
    if !is_within || has_named_group(&replacement) {
        return None;
    }
    let rewrite = Rewrite::template(&replacement, &narrower)?;
    let mut part = part_of(plan, narrower, step);
    tell_replaced(&mut part);
    Some(vec![Plan { rewrite, ..part }])
}

/// In Go, `$1x` is the group named `1x`.
fn has_named_group(replacement: &str) -> bool {
    replacement.split('$').skip(1).any(|after| {
        let mut characters = after.chars();
        characters
            .next()
            .is_some_and(|first| first.is_ascii_digit())
            && characters
                .next()
                .is_some_and(|second| second.is_alphanumeric() || second == '_')
    })
}

/// For `^/old/(.*)` and `/new/$1`, if every path starts with `start` and so is under `/old/`.
fn moved_prefix(regex: &str, replacement: &str, start: &str) -> Option<Rewrite> {
    let strip = regex
        .trim_end_matches('$')
        .strip_prefix('^')?
        .strip_suffix("/(.*)")?;
    let add = replacement
        .strip_suffix("/$1")
        .or(replacement.strip_suffix("/${1}"))?;
    let is_path = |text: &str| text.is_empty() || (text.starts_with('/') && !text.ends_with('/'));
    let is_plain = escape(strip) == strip && !add.contains(['$', '?', '#', '%']);
    (is_plain && is_path(strip) && is_path(add) && start.starts_with(&format!("{strip}/"))).then(
        || Rewrite::Prefix {
            strip: strip.into(),
            add: add.into(),
        },
    )
}
