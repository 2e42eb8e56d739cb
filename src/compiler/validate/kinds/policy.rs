//! The blocks that several kinds share.

use std::sync::Arc;

use serde_json::{Map, Value};

use crate::api;
use crate::compiler::validate::checked::PluginUse;
use crate::compiler::validate::faults::Faults;
use crate::model::{
    Balance, Binding, Connection, Cors, Filter, Filters, HeaderChanges, LimitScope, Phase,
    PluginSource, Plugins, RateLimit, Refusal, Sharing, changeable_header, to_json,
};
use crate::plugin::{builtin_phase, check_builtin};

const MAX_CONFIG_BYTES: usize = 16 * 1024;
/// JSON is read to 128 levels, so a config near that would make its whole shard unreadable.
const MAX_CONFIG_DEPTH: usize = 32;

pub struct Blocks<'a> {
    pub headers: &'a Option<api::Headers>,
    pub cors: &'a Option<api::Cors>,
    pub rate_limit: &'a Option<api::RateLimit>,
    pub plugins: &'a Option<api::Plugins>,
}

pub fn connection(
    timeout: &Option<String>,
    idle_timeout: &Option<String>,
    balance: Option<api::Balance>,
    faults: &mut Faults,
) -> Connection {
    Connection {
        timeout_ms: timeout
            .as_ref()
            .and_then(|text| faults.milliseconds("timeout", text)),
        idle_timeout_ms: idle_timeout
            .as_ref()
            .and_then(|text| faults.milliseconds("idleTimeout", text)),
        balance: balance.map(|balance| match balance {
            api::Balance::Pods => Balance::Pods,
            api::Balance::Service => Balance::Service,
        }),
    }
}

pub fn filters(blocks: Blocks<'_>, used: &mut PluginUse, faults: &mut Faults) -> Filters {
    let Blocks {
        headers,
        cors: cors_spec,
        rate_limit: limit_spec,
        plugins: plugins_spec,
    } = blocks;
    let mut filters = Vec::new();
    if let Some(spec) = plugins_spec {
        faults.at_most("plugins.items", spec.items.len(), 16);
    }
    if let Some(api::Headers { request, response }) = headers {
        let request = header_changes("headers.request", request.as_ref(), faults);
        filters.push(Filter::RequestHeaders(Arc::new(request)));
        let response = header_changes("headers.response", response.as_ref(), faults);
        filters.push(Filter::ResponseHeaders(Arc::new(response)));
    }
    if let Some(spec) = cors_spec {
        filters.push(Filter::Cors(Arc::new(cors(spec, faults))));
    }
    if let Some(spec) = limit_spec {
        used.headers.extend(
            spec.header
                .clone()
                .map(|name| ("spec.rateLimit.header".into(), name)),
        );
        filters.push(Filter::RateLimit(rate_limit(spec, faults)));
    }
    if let Some(spec) = plugins_spec {
        filters.push(Filter::Plugins(plugins(spec, used, faults)));
    }
    filters.into_iter().collect()
}

fn plugins(spec: &api::Plugins, used: &mut PluginUse, faults: &mut Faults) -> Plugins {
    let items = spec.items.iter().enumerate().map(|(at, item)| {
        let field = format!("plugins.items[{at}]");
        binding(&field, &item.reference, item.config.as_ref(), used, faults)
    });
    Plugins {
        items: items.collect(),
        sharing: sharing(spec.sharing),
    }
}

pub fn sharing(sharing: api::Sharing) -> Sharing {
    match sharing {
        api::Sharing::Private => Sharing::Private,
        api::Sharing::Inherit => Sharing::Inherit,
        api::Sharing::Enforce => Sharing::Enforce,
    }
}

/// A custom plugin's binding stays broken until the compiler finds the Plugin.
pub fn binding(
    field: &str,
    reference: &str,
    config: Option<&Map<String, Value>>,
    used: &mut PluginUse,
    faults: &mut Faults,
) -> Binding {
    let named = |text: &str| {
        if text.trim().is_empty() {
            Err("is empty; name a plugin".to_owned())
        } else {
            Ok(())
        }
    };
    faults.parse(format_args!("{field}.ref"), reference, 253, named);
    let mut binding = Binding {
        reference: reference.trim().into(),
        source: PluginSource::Unknown,
        fault: Some(Refusal::PluginNotFound),
        phase: Phase::Guard,
        config: Arc::new(Value::Object(config.cloned().unwrap_or_default())),
        secrets: Vec::new(),
        sign_in: None,
    };
    let size = to_json(&binding.config).len();
    if size > MAX_CONFIG_BYTES {
        faults.add(
            format_args!("{field}.config"),
            format!("has {size} bytes; the limit is {MAX_CONFIG_BYTES}"),
        );
    } else if depth(&binding.config) > MAX_CONFIG_DEPTH {
        faults.add(
            format_args!("{field}.config"),
            format!("is nested more than {MAX_CONFIG_DEPTH} deep; flatten it"),
        );
    } else if let Some(phase) = builtin_phase(&binding.reference) {
        let config_field = format!("spec.{field}.config");
        binding.source = PluginSource::Builtin;
        binding.phase = phase;
        match check_builtin(&binding.reference, &binding.config) {
            Ok(needs) => {
                binding.fault = None;
                binding.secrets = needs.secrets;
                binding.sign_in = needs.sign_in;
                let with_full_field = |(inner, value)| (format!("{config_field}.{inner}"), value);
                used.hosts
                    .extend(needs.hosts.into_iter().map(with_full_field));
                used.headers
                    .extend(needs.headers.into_iter().map(with_full_field));
            }
            Err(found) => used
                .faults
                .extend(found.into_iter().map(|fault| fault.under(&config_field))),
        }
    }
    binding
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or_default(),
        Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or_default(),
        _ => 0,
    }
}

fn header_changes(
    field: &str,
    spec: Option<&api::HeaderChanges>,
    faults: &mut Faults,
) -> HeaderChanges {
    let Some(spec) = spec else {
        return HeaderChanges::new();
    };
    let removed = faults.list(
        &format!("{field}.remove"),
        &spec.remove,
        (32, 128),
        changeable_header,
    );
    let mut changes: HeaderChanges = removed.into_iter().map(|name| (name, None)).collect();
    faults.at_most(format_args!("{field}.set"), spec.set.len(), 32);
    for (name, value) in &spec.set {
        let field = format!("{field}.set.{name}");
        let value = faults
            .parse(&field, value, 4096, header_value)
            .unwrap_or_default();
        if let Some(usual) = faults.parse(&field, name, 128, changeable_header)
            && changes.insert(usual, Some(value)).is_some()
        {
            faults.add(
                &field,
                format!("{name:?} is changed twice (names ignore case); keep one change"),
            );
        }
    }
    changes
}

/// The value is never repeated in a message: it may be a key that was pasted by mistake.
pub fn header_value(text: &str) -> Result<String, String> {
    if text.trim().is_empty() {
        Err("is empty, which not every engine can send; list the header under remove".into())
    } else if text.contains(|c: char| {
        (c.is_control() && c != '\t')
            || ['\u{2028}', '\u{2029}', '\u{feff}', '\u{fffe}', '\u{ffff}'].contains(&c)
    }) {
        Err("has a line break or control character; remove it".into())
    } else {
        Ok(text.trim_matches([' ', '\t']).to_owned())
    }
}

fn cors(spec: &api::Cors, faults: &mut Faults) -> Cors {
    let token = |text: &str| {
        let plain = !text.is_empty()
            && text
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        match text {
            "*" if spec.allow_credentials => {
                Err("browsers ignore * when allowCredentials is true; list the names".into())
            }
            _ if plain || text == "*" => Ok(text.to_owned()),
            _ => Err(format!(
                "{text:?} is not a name; use letters, digits, - and _, one name to an item"
            )),
        }
    };
    let mut origins = faults.list(
        "cors.allowedOrigins",
        &spec.allowed_origins,
        (64, 300),
        origin,
    );
    if origins.iter().any(|origin| origin == "*") {
        origins = vec!["*".into()];
        if spec.allow_credentials {
            faults.add(
                "cors.allowedOrigins",
                "\"*\" cannot go with allowCredentials; name the origins",
            );
        }
    }
    Cors {
        origins,
        methods: faults.list(
            "cors.allowedMethods",
            &spec.allowed_methods,
            (32, 128),
            |text| token(&text.to_ascii_uppercase()),
        ),
        headers: faults.list(
            "cors.allowedHeaders",
            &spec.allowed_headers,
            (64, 128),
            token,
        ),
        expose: faults.list("cors.exposeHeaders", &spec.expose_headers, (64, 128), token),
        credentials: spec.allow_credentials,
        max_age: faults.number("cors.maxAge", spec.max_age, 0..=86_400),
        reflects: false,
    }
}

/// An origin as a browser sends it.
fn origin(text: &str) -> Result<String, String> {
    let spelled = || {
        let (scheme, rest) = text.split_once("://")?;
        let (star, rest) = rest
            .strip_prefix("*.")
            .map_or(("", rest), |rest| ("*.", rest));
        let plain = |c: char| c.is_alphanumeric() || "-._:[]".contains(c);
        let url = url::Url::parse(&format!("{scheme}://{rest}"))
            .ok()
            .filter(|url| url.scheme() == scheme && rest.chars().all(plain))?;
        let port = url
            .port()
            .map(|port| format!(":{port}"))
            .unwrap_or_default();
        Some(format!(
            "{scheme}://{star}{}{port}",
            url.host_str()?.to_lowercase()
        ))
    };
    (text == "*").then(|| text.to_owned()).or_else(spelled).ok_or_else(|| {
        format!("{text:?} is not an origin; write https://app.example.com or https://*.example.com with no path, or *")
    })
}

fn rate_limit(spec: &api::RateLimit, faults: &mut Faults) -> RateLimit {
    let rate = faults.number("rateLimit.rate", spec.rate, 1..=1_000_000_000);
    RateLimit {
        sharing: sharing(spec.sharing),
        rate,
        burst: spec.burst.map_or(rate, |burst| {
            faults.number("rateLimit.burst", burst, 1..=1_000_000_000)
        }),
        window_seconds: match spec.window {
            api::Window::Second => 1,
            api::Window::Minute => 60,
            api::Window::Hour => 3600,
            api::Window::Day => 86_400,
        },
        scope: match spec.scope {
            api::Scope::Global => LimitScope::Global,
            api::Scope::Tenant => LimitScope::Tenant,
            api::Scope::Route => LimitScope::Route,
            api::Scope::Ip => LimitScope::Ip,
            api::Scope::Consumer => LimitScope::Consumer,
            api::Scope::Header => LimitScope::Header,
        },
        header: limit_header(spec, faults).map(Into::into),
    }
}

fn limit_header(spec: &api::RateLimit, faults: &mut Faults) -> Option<String> {
    let field = "rateLimit.header";
    match (&spec.header, spec.scope) {
        (Some(name), api::Scope::Header) => {
            return faults.parse(field, name, 128, changeable_header);
        }
        (None, api::Scope::Header) => faults.add(
            field,
            "is missing; name the header whose values are counted apart",
        ),
        (Some(_), _) => faults.add(
            field,
            "has no effect with this scope; set scope: header, or remove it",
        ),
        (None, _) => {}
    }
    None
}
