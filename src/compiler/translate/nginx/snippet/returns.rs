//! `return` and `rewrite`.

use super::scope::Scope;
use crate::compiler::translate::coverage::{Case, found_in};
use crate::model::{Check, PathTemplate, PatternRewrite, Return, ReturnTarget, Template, Test};

pub enum Rewritten {
    Redirect(Vec<Return>),
    /// `break`
    Path(PatternRewrite),
}

pub fn is_url(text: &str) -> bool {
    ["http://", "https://", "$scheme"]
        .iter()
        .any(|start| text.starts_with(start))
}

/// A body has `content_type`.
pub fn of_return(arguments: &[&str], content_type: &str, scope: &Scope) -> Result<Return, String> {
    let (status, text) = match *arguments {
        [url] if is_url(url) => ("302", url),
        [status] => (status, ""),
        [status, text] => (status, text),
        _ => ("", ""),
    };
    let status = status
        .parse()
        .ok()
        .filter(|status| (200..=599).contains(status))
        .ok_or("has no status from 200 to 599")?;
    let target = match status {
        _ if text.is_empty() => ReturnTarget::Empty,
        204 | 304 => ReturnTarget::Empty,
        301..=303 | 307 | 308 => ReturnTarget::Url(scope.header_value(text)?),
        _ => ReturnTarget::Body {
            content_type: content_type.into(),
            text: scope.template(text)?,
        },
    };
    Ok(Return::new(Vec::new(), status, target))
}

pub fn of_rewrite(arguments: &[&str], scope: &Scope) -> Result<Rewritten, String> {
    let (expression, replacement, flag) = match *arguments {
        [expression, replacement] => (expression, replacement, ""),
        [expression, replacement, flag] => (expression, replacement, flag),
        _ => return Err("needs an expression and a replacement".into()),
    };
    let pattern = found_in(expression, Case::Sensitive)?;
    if flag == "permanent" || flag == "redirect" || is_url(replacement) {
        let status = if flag == "permanent" { 301 } else { 302 };
        let matches = Test::new("$uri", Check::Matches(pattern));
        return redirects(matches, status, replacement, scope).map(Rewritten::Redirect);
    }
    if flag != "break" {
        return Err("has nginx choose a location again".into());
    }
    let template = PathTemplate::parse(replacement, pattern.groups())
        .map_err(|_| "is to more than a path with groups")?;
    Ok(Rewritten::Path(PatternRewrite { pattern, template }))
}

/// The request's query follows `replacement`, unless that ends with `?`.
pub fn redirects(
    matches: Test,
    status: u16,
    replacement: &str,
    scope: &Scope,
) -> Result<Vec<Return>, String> {
    let to = |when, url| Return::new(when, status, ReturnTarget::Url(url));
    if let Some(whole) = replacement.strip_suffix('?') {
        return Ok(vec![to(vec![matches], scope.header_value(whole)?)]);
    }
    let url = scope.header_value(replacement)?;
    if !replacement.contains('?') {
        return Ok(vec![to(
            vec![matches],
            url.followed_by(Template::of("$is_args$args")),
        )]);
    }
    let has_query = Test::equals("$args", "").negated();
    Ok(vec![
        to(
            vec![has_query, matches.clone()],
            url.clone().followed_by(Template::of("&$args")),
        ),
        to(vec![matches], url),
    ])
}
