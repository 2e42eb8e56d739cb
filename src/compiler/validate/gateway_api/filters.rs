//! The filters of a rule, or of one of its backends.

use std::sync::Arc;

use serde_json::{Map, Value};

use super::external_auth;
use crate::api::foreign::gateway::{
    self as written, CorsFilter, Fraction, Header, Location, Mirror, Modifier, PathModifier,
    Reference,
};
use crate::api::foreign::lenient::Part;
use crate::compiler::validate::PluginUse;
use crate::compiler::validate::faults::Faults;
use crate::compiler::validate::kinds::policy::{binding, header_value};
use crate::model::{
    BasePath, Binding, Cors, Fault, Filter, HeaderChanges, HeaderLine, Host, Name,
    OVERRIDABLE_HEADERS, PathTemplate, Phase, changeable_header,
};
use crate::plugin::builtin_phase;

/// What some filters do together.
#[derive(Debug, Default)]
pub struct RuleFilters {
    /// In the order in which they are written, without the plugins.
    pub filters: Vec<Filter>,
    pub bindings: Vec<Binding>,
    /// The TrafficPolicies that they name.
    pub policies: Vec<Name>,
    pub plugins: PluginUse,
    /// The Host that the backend gets.
    pub host: Option<Host>,
    pub path: Option<PathChange>,
    pub redirect: Option<Redirection>,
    /// Each mirror, with how many of a million requests it gets.
    pub mirrors: Vec<(Reference, u32)>,
    /// An ExtensionRef to a kind that is not ours.
    pub foreign: Option<String>,
    pub auth_services: Vec<Reference>,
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

/// Whether the filter may decide who reaches the backend, even if it cannot be applied.
pub fn may_guard(filter: &written::Filter) -> bool {
    match (filter.type_.as_str(), &filter.extension_ref) {
        ("ExtensionRef", Some(Part(Ok(plugin)))) => {
            plugin.kind.as_deref() != Some("Plugin")
                || builtin_phase(&plugin.name) != Some(Phase::Transform)
        }
        (type_, _) => ["ExtensionRef", "ExternalAuth"].contains(&type_),
    }
}

/// The field that a filter's type calls for.
fn required<T>(part: Option<Part<T>>, name: &str) -> Result<T, String> {
    part.ok_or_else(|| format!("it has no {name}; add it"))?.0
}

impl RuleFilters {
    /// The fault is that of the first filter that cannot be applied.
    pub fn read(namespace: &Name, filters: Vec<written::Filter>) -> Result<Self, Fault> {
        let mut all = Self::default();
        for (at, filter) in filters.into_iter().enumerate() {
            all.add(namespace, filter)
                .map_err(|why| Fault::new(format!("filters[{at}]"), why))?;
        }
        Ok(all)
    }

    /// Whether a backend reference may have them.
    pub fn change_only_headers(&self) -> bool {
        self.path.is_none()
            && self.redirect.is_none()
            && self.mirrors.is_empty()
            && self.bindings.is_empty()
            && self.policies.is_empty()
            && !self
                .filters
                .iter()
                .any(|filter| matches!(filter, Filter::Cors(_)))
    }

    fn add(&mut self, namespace: &Name, filter: written::Filter) -> Result<(), String> {
        let written::Filter {
            type_,
            request_header_modifier,
            response_header_modifier,
            url_rewrite,
            request_redirect,
            request_mirror,
            cors,
            extension_ref,
            external_auth,
        } = filter;
        match type_.as_str() {
            "RequestHeaderModifier" => {
                let mut modifier = required(request_header_modifier, "requestHeaderModifier")?;
                for host in modifier
                    .set
                    .extract_if(.., |header| header.name.eq_ignore_ascii_case("host"))
                {
                    self.host = Some(name(&host.value)?);
                }
                let Modification { changes, lines } = modification(modifier, request_header)?;
                self.filters.push(Filter::RequestHeaders(changes));
                self.filters.push(Filter::AppendRequestHeaders(lines));
            }
            "ResponseHeaderModifier" => {
                let modifier = required(response_header_modifier, "responseHeaderModifier")?;
                let Modification { changes, lines } = modification(modifier, changeable_header)?;
                self.filters.push(Filter::ResponseHeaders(changes));
                self.filters.push(Filter::AppendResponseHeaders(lines));
            }
            "URLRewrite" => {
                let Location {
                    hostname,
                    path,
                    scheme: _,
                    port: _,
                    status_code: _,
                } = required(url_rewrite, "urlRewrite")?;
                self.relocate(hostname, path.map(|path| path.0))?;
            }
            "RequestRedirect" => {
                self.add_redirect(required(request_redirect, "requestRedirect")?)?
            }
            "RequestMirror" => self.add_mirror(request_mirror)?,
            "CORS" => {
                let cors = self::cors(required(cors, "cors")?)?;
                self.filters.push(Filter::Cors(Arc::new(cors)));
            }
            "ExtensionRef" => self.add_plugin(required(extension_ref, "extensionRef")?),
            "ExternalAuth" => {
                let written = required(external_auth, "externalAuth")?;
                let service = external_auth::read(written, namespace)?;
                self.bind("forward-auth", Some(&service.config));
                self.auth_services.push(service.backend);
            }
            other => {
                return Err(format!(
                    "the filter {other:?} is not supported; use a TrafficPolicy or a Plugin as an ExtensionRef"
                ));
            }
        }
        Ok(())
    }

    fn add_redirect(&mut self, location: Location) -> Result<(), String> {
        let Location {
            scheme,
            hostname,
            path,
            port,
            status_code,
        } = location;
        self.relocate(hostname, path.map(|path| path.0))?;
        let status = status_code.unwrap_or(302);
        if ![301, 302, 303, 307, 308].contains(&status) {
            return Err("its status is no redirect; use 301, 302, 303, 307 or 308".into());
        }
        let secure = scheme.map(|scheme| scheme == "https");
        let port = port.or(secure.map(|secure| if secure { 443 } else { 80 }));
        self.redirect = Some(Redirection {
            status,
            secure,
            port,
        });
        Ok(())
    }

    fn add_mirror(&mut self, mirror: Mirror) -> Result<(), String> {
        let Mirror {
            backend_ref,
            percent,
            fraction:
                Fraction {
                    numerator,
                    denominator,
                },
        } = mirror;
        let part = numerator.or(percent).unwrap_or(100);
        let share = part
            .saturating_mul(1_000_000)
            .checked_div(denominator.unwrap_or(100));
        let share = share
            .and_then(|share| u32::try_from(share).ok())
            .ok_or("its fraction is out of range; correct it")?;
        self.mirrors
            .push((required(backend_ref, "backendRef")?, share));
        Ok(())
    }

    fn add_plugin(&mut self, reference: Reference) {
        let Reference {
            group,
            kind,
            name,
            namespace: _,
            section_name: _,
            port: _,
        } = reference;
        let is_ours = group.as_deref() == Some(crate::api::GROUP);
        if is_ours && kind.as_deref() == Some("TrafficPolicy") {
            return self.policies.push(name);
        }
        if !is_ours || kind.as_deref() != Some("Plugin") {
            self.foreign = Some(kind.unwrap_or_default().to_string());
        }
        self.bind(&name, None);
    }

    fn bind(&mut self, name: &str, config: Option<&Map<String, Value>>) {
        let field = format!("plugins.items[{}]", self.bindings.len());
        self.bindings.push(binding(
            &field,
            name,
            config,
            &mut self.plugins,
            &mut Faults::default(),
        ));
    }

    fn relocate(
        &mut self,
        hostname: Option<String>,
        path: Option<PathModifier>,
    ) -> Result<(), String> {
        if let Some(hostname) = hostname {
            self.host = Some(name(&hostname)?);
        }
        self.path = path.map(path_change).transpose()?;
        Ok(())
    }
}

fn path_change(path: PathModifier) -> Result<PathChange, String> {
    let PathModifier {
        replace_full_path,
        replace_prefix_match,
    } = path;
    match (replace_full_path, replace_prefix_match) {
        (Some(whole), _) => {
            let whole = BasePath::parse_whole(&whole)?;
            let template = PathTemplate::parse(&whole.replace('$', "$$"), 0)?;
            Ok(PathChange::Whole(whole, template))
        }
        (None, Some(prefix)) => Ok(PathChange::Prefix(BasePath::parse(&prefix)?)),
        (None, None) => {
            Err("its path has neither replaceFullPath nor replacePrefixMatch; give one".into())
        }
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

fn request_header(name: &str) -> Result<String, String> {
    let mut overridable = OVERRIDABLE_HEADERS.into_iter();
    match overridable.find(|it| it.eq_ignore_ascii_case(name)) {
        Some(usual) => Ok(usual.into()),
        None => changeable_header(name),
    }
}

fn modification(
    Modifier { set, add, remove }: Modifier,
    header_name: fn(&str) -> Result<String, String>,
) -> Result<Modification, String> {
    let mut changes = HeaderChanges::new();
    let checked = |Header { name, value }: Header| {
        Ok::<_, String>((header_name(&name)?, header_value(&value)?))
    };
    for name in remove {
        changes.insert(header_name(&name)?, None);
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
