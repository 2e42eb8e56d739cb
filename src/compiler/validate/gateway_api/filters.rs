//! The filters of a rule, or of one of its backends.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::Value;

use super::Reference;
use crate::compiler::validate::faults::Faults;
use crate::compiler::validate::kinds::policy::{binding, header_value};
use crate::compiler::validate::{PluginUse, list};
use crate::model::{
    BasePath, Binding, Cors, Filter, Filters, HeaderChanges, HeaderLine, Host, PathTemplate,
    Plugins, Sharing, changeable_header,
};

/// What some filters do together.
#[derive(Debug, Default)]
pub struct RuleFilters {
    pub filters: Filters,
    pub bindings: Vec<Binding>,
    pub plugins: PluginUse,
    /// The Host that the backend gets.
    pub host: Option<Host>,
    pub path: Option<PathChange>,
    pub redirect: Option<Redirection>,
    /// Each mirror, with how many of a million requests it gets.
    pub mirrors: Vec<(Reference, u32)>,
    /// An ExtensionRef to a kind that is not ours.
    pub foreign: Option<String>,
}

#[derive(Debug)]
pub enum PathChange {
    /// Percent-encoded, and as a template.
    Whole(String, PathTemplate),
    Prefix(BasePath),
}

#[derive(Debug)]
pub struct Redirection {
    pub status: u16,
    pub secure: Option<bool>,
    pub port: Option<u16>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Modifier {
    set: Vec<Header>,
    add: Vec<Header>,
    remove: Vec<String>,
}

#[derive(Deserialize)]
struct Header {
    name: String,
    value: String,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
struct Location {
    scheme: Option<String>,
    hostname: Option<String>,
    path: Value,
    port: Option<u16>,
    status_code: Option<u16>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
struct CorsFilter {
    allow_origins: Vec<String>,
    allow_credentials: bool,
    allow_methods: Vec<String>,
    allow_headers: Vec<String>,
    expose_headers: Vec<String>,
    max_age: Option<u32>,
}

fn typed<'a, T: Deserialize<'a>>(value: &'a Value) -> Result<T, String> {
    T::deserialize(value).map_err(|error| error.to_string())
}

impl RuleFilters {
    /// The error has the index of the first filter that cannot be applied, and the reason.
    pub fn read(filters: &Value) -> Result<Self, (usize, String)> {
        let mut all = Self::default();
        for (at, filter) in list(filters).iter().enumerate() {
            all.add(filter).map_err(|why| (at, why))?;
        }
        let plugins = Plugins {
            items: all.bindings.clone(),
            sharing: Sharing::Private,
        };
        all.filters = all.filters.with(Filter::Plugins(plugins));
        Ok(all)
    }

    fn add(&mut self, filter: &Value) -> Result<(), String> {
        match filter["type"].as_str().unwrap_or_default() {
            "RequestHeaderModifier" => {
                let mut modifier: Modifier = typed(&filter["requestHeaderModifier"])?;
                for host in modifier
                    .set
                    .extract_if(.., |header| header.name.eq_ignore_ascii_case("host"))
                {
                    self.host = Some(name(&host.value)?);
                }
                let Modification { changes, lines } = modification(modifier)?;
                self.filters = self
                    .filters
                    .with(Filter::RequestHeaders(changes))
                    .with(Filter::AppendRequestHeaders(lines));
            }
            "ResponseHeaderModifier" => {
                let Modification { changes, lines } =
                    modification(typed(&filter["responseHeaderModifier"])?)?;
                self.filters = self
                    .filters
                    .with(Filter::ResponseHeaders(changes))
                    .with(Filter::AppendResponseHeaders(lines));
            }
            "URLRewrite" => self.relocate(&typed(&filter["urlRewrite"])?)?,
            "RequestRedirect" => {
                let location: Location = typed(&filter["requestRedirect"])?;
                self.relocate(&location)?;
                let status = Some(location.status_code.unwrap_or(302))
                    .filter(|it| [301, 302, 303, 307, 308].contains(it));
                let secure = location.scheme.map(|scheme| scheme == "https");
                let port = location
                    .port
                    .or(secure.map(|secure| if secure { 443 } else { 80 }));
                self.redirect = Some(Redirection {
                    status: status
                        .ok_or("its status is no redirect; use 301, 302, 303, 307 or 308")?,
                    secure,
                    port,
                });
            }
            "RequestMirror" => {
                let mirror = &filter["requestMirror"];
                let fraction = &filter["requestMirror"]["fraction"];
                let part = fraction["numerator"]
                    .as_u64()
                    .or(mirror["percent"].as_u64())
                    .unwrap_or(100);
                let share = part
                    .saturating_mul(1_000_000)
                    .checked_div(fraction["denominator"].as_u64().unwrap_or(100));
                let share = share
                    .and_then(|share| u32::try_from(share).ok())
                    .ok_or("its fraction is out of range; correct it")?;
                self.mirrors.push((typed(&mirror["backendRef"])?, share));
            }
            "CORS" => {
                let cors = cors(typed(&filter["cors"])?)?;
                self.filters = self.filters.with(Filter::Cors(Arc::new(cors)));
            }
            "ExtensionRef" => {
                let reference: Reference = typed(&filter["extensionRef"])?;
                if (reference.group.as_deref(), reference.kind.as_deref())
                    != (Some(crate::api::GROUP), Some("Plugin"))
                {
                    self.foreign = Some(reference.kind.unwrap_or_default().to_string());
                }
                let field = format!("plugins.items[{}]", self.bindings.len());
                self.bindings.push(binding(
                    &field,
                    &reference.name,
                    None,
                    &mut self.plugins,
                    &mut Faults::default(),
                ));
            }
            other => {
                return Err(format!(
                    "the filter {other:?} is not supported; use a Plugin as an ExtensionRef"
                ));
            }
        }
        Ok(())
    }

    fn relocate(&mut self, Location { hostname, path, .. }: &Location) -> Result<(), String> {
        self.host = hostname
            .as_deref()
            .map(name)
            .transpose()?
            .or(self.host.take());
        self.path = match (
            path["replaceFullPath"].as_str(),
            path["replacePrefixMatch"].as_str(),
        ) {
            (Some(whole), _) => {
                let whole = BasePath::parse_whole(whole)?;
                let template = PathTemplate::parse(&whole.replace('$', "$$"), 0)?;
                Some(PathChange::Whole(whole, template))
            }
            (_, Some(prefix)) => Some(PathChange::Prefix(BasePath::parse(prefix)?)),
            _ if path.is_null() => None,
            _ => {
                return Err(
                    "its path has neither replaceFullPath nor replacePrefixMatch; give one".into(),
                );
            }
        };
        Ok(())
    }
}

fn name(text: &str) -> Result<Host, String> {
    Some(Host::parse(text)?)
        .filter(|host| !host.is_wildcard())
        .ok_or(format!("{text:?} is a wildcard; name one host"))
}

struct Modification {
    changes: Arc<HeaderChanges>,
    lines: Vec<HeaderLine>,
}

fn modification(Modifier { set, add, remove }: Modifier) -> Result<Modification, String> {
    let mut changes = HeaderChanges::new();
    let checked = |Header { name, value }: Header| {
        Ok::<_, String>((changeable_header(&name)?, header_value(&value)?))
    };
    for name in remove {
        changes.insert(changeable_header(&name)?, None);
    }
    for (name, value) in set
        .into_iter()
        .map(checked)
        .collect::<Result<Vec<_>, _>>()?
    {
        changes.insert(name, Some(value));
    }
    Ok(Modification {
        changes: Arc::new(changes),
        lines: add.into_iter().map(checked).collect::<Result<_, _>>()?,
    })
}

fn cors(filter: CorsFilter) -> Result<Cors, String> {
    let CorsFilter {
        allow_origins,
        allow_credentials,
        allow_methods,
        allow_headers,
        expose_headers,
        max_age,
    } = filter;
    if ![
        &allow_origins,
        &allow_methods,
        &allow_headers,
        &expose_headers,
    ]
    .into_iter()
    .flatten()
    .all(|name| name.bytes().all(|byte| byte.is_ascii_graphic()))
    {
        return Err("a name has a space or control character; remove it".into());
    }
    // Browsers leave out a scheme's own port.
    let origin = |text: String| {
        let port = if text.starts_with("https:") {
            ":443"
        } else {
            ":80"
        };
        text.strip_suffix(port).unwrap_or(&text).to_lowercase()
    };
    Ok(Cors {
        origins: allow_origins.into_iter().map(origin).collect(),
        methods: allow_methods,
        headers: allow_headers,
        expose: expose_headers,
        credentials: allow_credentials,
        max_age: max_age.unwrap_or(5),
        reflects: true,
    })
}
