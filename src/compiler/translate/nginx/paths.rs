//! The annotations that redirect a request, or change its path.

use super::config;
use super::snippet::{self, Scope};
use crate::compiler::translate::annotations::{boolean, nginx_field as field};
use crate::compiler::translate::coverage::{Case, Coverage, found_in};
use crate::compiler::translate::headers::Side;
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::rewrite::Rewrite;
use crate::compiler::translate::served::{Dialect, Served};
use crate::compiler::translate::virtual_host::VirtualHost;
use crate::model::{Check, HeaderEdit, HeaderRule, Protocols, Return, ReturnTarget, Test};

/// That of the redirects to HTTPS, and to or from `www.`.
pub fn redirect_status(served: &Served<'_>) -> u16 {
    let configured = served
        .config
        .and_then(|config| config.get("http-redirect-code")?.parse().ok());
    configured
        .filter(|status| [301, 302, 307, 308].contains(status))
        .unwrap_or(308)
}

/// nginx does this after all other returns.
pub fn require_https(virtual_host: &VirtualHost<'_>, plan: &mut Plan, path: &str) {
    let served = virtual_host.served;
    let by_default = served.dialect == Dialect::Nginx || plan.protocols == Protocols::Redirect;
    let is_asked = served
        .setting("ssl-redirect")
        .and_then(boolean)
        .unwrap_or(by_default);
    let redirects = served.is_on("force-ssl-redirect") || (virtual_host.has_tls() && is_asked);
    if !redirects || config::lists(served.config, "no-tls-redirect-locations", path) {
        plan.protocols = Protocols::Both;
        return;
    }
    plan.protocols = Protocols::Redirect;
    if plan.fidelity.is_exact() {
        let target = if served.is_on("preserve-trailing-slash") {
            ReturnTarget::Https
        } else {
            ReturnTarget::HttpsWithoutSlash
        };
        plan.emulation
            .returns
            .push(Return::to_https(redirect_status(served), target));
    }
}

pub fn redirect(served: &Served<'_>, plan: &mut Plan, scope: &Scope) {
    let kinds = [("temporal-redirect", 302), ("permanent-redirect", 301)];
    let Some((name, status, url)) = kinds
        .iter()
        .find_map(|(name, code)| Some((name, *code, served.annotation(name)?)))
    else {
        return;
    };
    let code = served
        .annotation(&format!("{name}-code"))
        .and_then(|code| code.parse().ok());
    let status = code
        .filter(|code| (300..=308).contains(code))
        .unwrap_or(status);
    match scope.header_value(url) {
        Ok(url) => {
            plan.emulation
                .returns
                .push(Return::new(Vec::new(), status, ReturnTarget::Url(url)))
        }
        Err(why) => plan.lose(Loss::Behaviour, &field(name), format!("{why}; remove it")),
    }
}

/// Holds for the requests that `path` matches, and has its groups.
fn has_path(path: &str) -> Result<Test, String> {
    Ok(Test::new(
        "$uri",
        Check::Matches(found_in(path, Case::Insensitive)?),
    ))
}

pub fn rewrite(served: &Served<'_>, plan: &mut Plan, path: &str, scope: &Scope) {
    let Some(target) = served
        .annotation("rewrite-target")
        .filter(|target| *target != path)
    else {
        return;
    };
    if snippet::is_url(target) {
        match has_path(path).and_then(|test| snippet::redirects(test, 302, target, scope)) {
            Ok(redirects) => plan.emulation.returns.extend(redirects),
            Err(why) => plan.lose(
                Loss::Behaviour,
                &field("rewrite-target"),
                format!("{why}; correct it"),
            ),
        }
        return;
    }
    let mut target = target.to_owned();
    // A template starts with a slash, so one that a last group holds is moved out of it.
    for (tail, moved) in [("(/.*)?", "(?:/(.*))?"), ("(/.*)", "/(.*)")] {
        let before = path
            .trim_end_matches('$')
            .strip_suffix(tail)
            .filter(|before| !before.contains('('));
        if let Some(before) = before
            && target == "$1"
        {
            let expression = format!("^{}{moved}", before.trim_start_matches('^'));
            plan.cover(Coverage::found(&expression, Case::Insensitive), path);
            target.insert(0, '/');
        }
    }
    match Rewrite::template(&target, &plan.coverage) {
        Some(rewrite) => plan.rewrite = rewrite,
        None => plan.lose(
            Loss::Behaviour,
            &field("rewrite-target"),
            "is more than a path with groups; write one such as /$2",
        ),
    }
    if let Some(prefix) = served.annotation("x-forwarded-prefix")
        && let Err(why) = tell_prefix(plan, prefix, path, scope)
    {
        plan.lose(
            Loss::Detail,
            &field("x-forwarded-prefix"),
            format!("{why}, and is not sent; write the path itself"),
        );
    }
}

fn tell_prefix(plan: &mut Plan, prefix: &str, path: &str, scope: &Scope) -> Result<(), String> {
    let value = scope.header_value(prefix)?;
    if let Some(text) = value.as_literal() {
        plan.headers
            .change(Side::Request, "X-Forwarded-Prefix", text);
        return Ok(());
    }
    let when = vec![has_path(path)?];
    plan.emulation.request_headers.push(HeaderRule {
        when,
        ..HeaderRule::always([HeaderEdit::set("X-Forwarded-Prefix", value)])
    });
    Ok(())
}
