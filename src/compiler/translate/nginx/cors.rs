//! `enable-cors` and its options.

use crate::compiler::translate::annotations::{boolean, items, nginx_field as field, owned_items};
use crate::compiler::translate::coverage::{Case, escape, found_in};
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::options::Cors;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::served::Served;
use crate::model::{AskedFirst, Check, HeaderEdit, HeaderRule, Return, Template, Test};

const HEADERS: &str = "DNT,Keep-Alive,User-Agent,X-Requested-With,If-Modified-Since,Cache-Control,Content-Type,Range,Authorization";
const METHODS: &str = "GET, PUT, POST, DELETE, PATCH, OPTIONS";
const MAX_AGE: i64 = 1_728_000;

/// The annotations, with their defaults.
struct Written<'a> {
    origins: &'a str,
    methods: &'a str,
    headers: &'a str,
    exposed: &'a str,
    allows_credentials: bool,
    max_age: i64,
}

pub fn apply(served: &Served<'_>, plan: &mut Plan) {
    if !served.is_on("enable-cors") {
        return;
    }
    let is_exact = plan.fidelity.is_exact();
    // ingress-nginx takes its default for a list that has other characters.
    let mut list = |name: &str, others: &str, default| match served.annotation(name) {
        Some(text)
            if !is_exact
                || text
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || others.contains(c)) =>
        {
            text
        }
        Some(_) => {
            plan.lose(
                Loss::Ignored,
                &field(name),
                "has a character that ingress-nginx does not take, so its default holds here too",
            );
            default
        }
        None => default,
    };
    let written = Written {
        origins: served.annotation("cors-allow-origin").unwrap_or("*"),
        methods: list("cors-allow-methods", ", ", METHODS),
        headers: list("cors-allow-headers", ", -_", HEADERS),
        exposed: list("cors-expose-headers", ", -_*", ""),
        allows_credentials: served
            .annotation("cors-allow-credentials")
            .and_then(boolean)
            .unwrap_or(true),
        max_age: served
            .annotation("cors-max-age")
            .and_then(|seconds| seconds.parse().ok())
            .unwrap_or(MAX_AGE),
    };
    if is_exact {
        emulate(&written, plan)
    } else {
        plan.options.cors = Some(as_field(&written))
    }
}

fn as_field(written: &Written<'_>) -> Cors {
    let mut exposed = owned_items(written.exposed);
    // A Route has either names or `*`, and only the names hold with credentials.
    if exposed.len() > 1 {
        exposed.retain(|name| name != "*");
    }
    Cors {
        origins: owned_items(written.origins),
        methods: owned_items(written.methods),
        headers: owned_items(written.headers),
        exposed,
        allows_credentials: written.allows_credentials,
        max_age: Some(written.max_age),
    }
}

/// ingress-nginx leaves out any other, such as one with a path.
fn is_origin(text: &str) -> bool {
    let Some((scheme, host)) = text.split_once("://") else {
        return text == "null";
    };
    let host = host.strip_prefix("*.").unwrap_or(host);
    scheme.bytes().all(|byte| byte.is_ascii_lowercase())
        && host
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-.:".contains(&byte))
}

fn emulate(written: &Written<'_>, plan: &mut Plan) {
    let origins = &field("cors-allow-origin");
    let (when, origin) = if items(written.origins).any(|origin| origin == "*") {
        (Vec::new(), Template::literal("*"))
    } else {
        if !items(written.origins).all(is_origin) {
            // With validation on it then allows every origin, and with none it leaves out that one.
            plan.lose(Loss::Detail, origins, "has an origin that is malformed, and is left out; write one such as https://shop.example.com");
        }
        let each = items(written.origins)
            .filter(|it| is_origin(it))
            .map(|it| escape(it).replacen(r"\*", "[A-Za-z0-9-]+", 1));
        let expression = Vec::from_iter(each).join("|");
        if expression.is_empty() {
            return;
        }
        match found_in(&format!("^(?:{expression})$"), Case::Insensitive) {
            Ok(pattern) => (
                vec![Test::new("$http_origin", Check::Matches(pattern))],
                Template::of("$http_origin"),
            ),
            Err(_) => {
                return plan.lose(
                    Loss::Detail,
                    origins,
                    "has too many origins, so none is allowed; use a wildcard",
                );
            }
        }
    };
    let mut edits = vec![
        HeaderEdit::set("Access-Control-Allow-Origin", origin),
        HeaderEdit::set_text("Access-Control-Allow-Methods", written.methods),
        HeaderEdit::set_text("Access-Control-Allow-Headers", written.headers),
        HeaderEdit::set_text("Access-Control-Max-Age", &written.max_age.to_string()),
    ];
    if written.allows_credentials {
        edits.push(HeaderEdit::set_text(
            "Access-Control-Allow-Credentials",
            "true",
        ));
    }
    if !written.exposed.is_empty() {
        edits.push(HeaderEdit::set_text(
            "Access-Control-Expose-Headers",
            written.exposed,
        ));
    }
    let mut is_preflight = when.clone();
    is_preflight.push(Test::equals("$request_method", "OPTIONS"));
    // They come after the location's own changes, as an `if` has them.
    plan.added_headers.insert(
        0,
        HeaderRule {
            when,
            ..HeaderRule::always(edits)
        },
    );
    plan.emulation.returns.push(Return {
        asked_first: AskedFirst::Nobody,
        ..Return::status(is_preflight, 204)
    });
}
