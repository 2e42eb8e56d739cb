//! The CORS options of Traefik's `headers` middleware.

use super::order;
use crate::api::foreign::middleware::Headers;
use crate::compiler::translate::coverage::{Case, escape, found_in};
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::options::Cors;
use crate::compiler::translate::plan::Plan;
use crate::model::{AskedFirst, Check, HeaderEdit, Return, Template, Test};

fn listed(names: &Option<Vec<String>>) -> &[String] {
    names.as_deref().unwrap_or_default()
}

/// Whether Traefik responds to preflights itself.
pub fn is_on(options: &Headers) -> bool {
    let lists = [
        &options.access_control_allow_headers,
        &options.access_control_allow_methods,
        &options.access_control_allow_origin_list,
        &options.access_control_allow_origin_list_regex,
        &options.access_control_expose_headers,
    ];
    lists.iter().any(|names| !listed(names).is_empty())
        || options.access_control_allow_credentials
        || options
            .access_control_max_age
            .is_some_and(|seconds| seconds != 0)
        || options.add_vary_header == Some(true)
}

pub fn apply(plan: &mut Plan, options: &Headers, field: &str) {
    if plan.fidelity.is_exact() {
        return emulate(plan, options, field);
    }
    if options.access_control_allow_origin_list_regex.is_some() {
        plan.lose(
            Loss::Detail,
            field,
            "headers.accessControlAllowOriginListRegex is not carried over",
        );
    }
    if let Some(origins) = &options.access_control_allow_origin_list {
        plan.options.cors = Some(Cors {
            origins: origins.clone(),
            methods: listed(&options.access_control_allow_methods).into(),
            headers: listed(&options.access_control_allow_headers).into(),
            exposed: listed(&options.access_control_expose_headers).into(),
            allows_credentials: options.access_control_allow_credentials,
            max_age: options.access_control_max_age,
        });
    }
}

fn emulate(plan: &mut Plan, options: &Headers, field: &str) {
    if !is_on(options) {
        return;
    }
    let is_sent = |header| Test::equals(header, "").negated();
    let is_preflight = vec![
        Test::equals("$request_method", "OPTIONS"),
        is_sent("$http_origin"),
        is_sent("$http_access_control_request_method"),
    ];
    let list = |name, names: &Option<Vec<String>>| {
        let edit = HeaderEdit::set_text(name, &listed(names).join(","));
        (!listed(names).is_empty() && edit.value.fits_a_header()).then_some(edit)
    };
    // A browser takes no `*` with credentials, so Traefik then repeats what it was asked.
    let is_unusable = |names| {
        options.access_control_allow_credentials && listed(names).iter().any(|it| it == "*")
    };
    let allowed = |name, names, asked| {
        if is_unusable(names) {
            Some(HeaderEdit::set(name, Template::of(asked)))
        } else {
            list(name, names)
        }
    };
    let exposed = list(
        "Access-Control-Expose-Headers",
        &options.access_control_expose_headers,
    )
    .filter(|_| !is_unusable(&options.access_control_expose_headers));
    let from = order::stage(plan);
    let of_preflights = [
        allowed(
            "Access-Control-Allow-Headers",
            &options.access_control_allow_headers,
            "$http_access_control_request_headers",
        ),
        allowed(
            "Access-Control-Allow-Methods",
            &options.access_control_allow_methods,
            "$http_access_control_request_method",
        ),
        (options.access_control_max_age)
            .map(|seconds| HeaderEdit::set_text("Access-Control-Max-Age", &seconds.to_string())),
        exposed.clone(),
    ];
    order::change_response(
        plan,
        from,
        is_preflight.clone(),
        of_preflights.into_iter().flatten().collect(),
    );
    let credentials = options
        .access_control_allow_credentials
        .then(|| HeaderEdit::set_text("Access-Control-Allow-Credentials", "true"));
    order::change_response(plan, from, Vec::new(), Vec::from_iter(credentials));
    allow_origins(plan, options, field);
    order::respond(
        plan,
        Return {
            asked_first: AskedFirst::Nobody,
            stage: from,
            ..Return::status(is_preflight, 200)
        },
    );

    let varies = (options.add_vary_header == Some(true))
        .then(|| HeaderEdit::append("Vary", Template::literal("Origin")));
    let of_others = [exposed, varies];
    order::change_response(
        plan,
        order::stage(plan),
        Vec::new(),
        of_others.into_iter().flatten().collect(),
    );
}

fn allow_origins(plan: &mut Plan, options: &Headers, field: &str) {
    const NAME: &str = "Access-Control-Allow-Origin";
    let from = order::stage(plan);
    let origins = listed(&options.access_control_allow_origin_list);
    // The first that fits is sent, so none after a `*` counts.
    let any = origins.iter().position(|origin| origin == "*");
    let mut each: Vec<_> = origins[..any.unwrap_or(origins.len())]
        .iter()
        .map(|origin| format!("^{}$", escape(origin)))
        .collect();
    if any.is_none() {
        each.extend(
            listed(&options.access_control_allow_origin_list_regex)
                .iter()
                .map(|regex| format!("(?:{regex})")),
        );
    }
    if !each.is_empty() {
        match found_in(&each.join("|"), Case::Sensitive) {
            Ok(pattern) => {
                let when = vec![Test::new("$http_origin", Check::Matches(pattern))];
                order::change_response(
                    plan,
                    from,
                    when,
                    vec![HeaderEdit::set(NAME, Template::of("$http_origin"))],
                );
            }
            Err(why) => plan.lose(
                Loss::Detail,
                field,
                format!("no origin is allowed, as the list of them {why}; shorten it"),
            ),
        }
    }
    if any.is_some() {
        let origin = if options.access_control_allow_credentials {
            "$http_origin"
        } else {
            "*"
        };
        let edit = HeaderEdit::set(NAME, Template::of(origin));
        order::change_response(plan, from, Vec::new(), vec![edit]);
    }
}
