//! `auth-url` and its options, or else the ConfigMap's `global-auth-url`.

use std::collections::BTreeMap;

use super::config::about;
use super::header_maps::{self, NamedBy};
use super::snippet::{self, Scope};
use crate::compiler::translate::annotations::{boolean, items, nginx_field as field, owned_items};
use crate::compiler::translate::guard::{AuthCache, AuthDialect, ForwardAuth};
use crate::compiler::translate::lowering::is_already_set;
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::virtual_host::VirtualHost;
use crate::model::{Controller, HeaderEdit, Host, Template};

/// What `forward-auth` tells a service by itself when it has no dialect.
const ALREADY_ASKED: [(&str, &[&str]); 5] = [
    ("x-forwarded-method", &["${request_method}"]),
    ("x-original-method", &["${request_method}"]),
    ("x-forwarded-uri", &["${request_uri}"]),
    ("x-original-uri", &["${request_uri}"]),
    (
        "x-original-url",
        &[
            "${scheme}://${http_host}${request_uri}",
            "${scheme}://${host}${request_uri}",
        ],
    ),
];

struct Reader<'a> {
    virtual_host: &'a VirtualHost<'a>,
    scope: &'a Scope,
    plan: &'a mut Plan,
    is_global: bool,
}

/// `None` if the path has no auth service.
pub fn read<'a>(
    virtual_host: &'a VirtualHost<'a>,
    plan: &'a mut Plan,
    scope: &'a Scope,
) -> Option<ForwardAuth> {
    let served = virtual_host.served;
    let is_global = served.annotation("auth-url").is_none();
    if is_global && served.annotation("enable-global-auth").and_then(boolean) == Some(false) {
        return None;
    }
    Reader {
        virtual_host,
        scope,
        plan,
        is_global,
    }
    .read()
}

/// A request must have no say in which host is asked. A wildcard's variables stay, and are refused later.
fn with_host(url: &str, host: &Host) -> String {
    if let Some((scheme, rest)) = url.split_once("://").filter(|_| !host.is_wildcard()) {
        for variable in ["$best_http_host", "$http_host", "$server_name", "$host"] {
            if let Some(rest) = rest.strip_prefix(variable) {
                return format!("{scheme}://{host}{rest}");
            }
        }
    }
    url.into()
}

impl<'a> Reader<'a> {
    fn get(&self, name: &str) -> Option<&'a str> {
        let served = self.virtual_host.served;
        if self.is_global {
            served.config?.get(&format!("global-{name}"))
        } else {
            served.annotation(name)
        }
    }

    fn lose(&mut self, loss: Loss, name: &str, why: &str) {
        if self.is_global {
            self.plan
                .lose_here(loss, about(&format!("global-{name}"), why));
        } else {
            self.plan.lose(loss, &field(name), why);
        }
    }

    /// `None` if it has a variable that is not known, which is a `loss`.
    fn template(&mut self, name: &str, text: &str, loss: Loss) -> Option<Template> {
        let template = self.scope.header_value(text);
        template
            .map_err(|why| self.lose(loss, name, &format!("{why}; remove it")))
            .ok()
    }

    fn read(mut self) -> Option<ForwardAuth> {
        let url = with_host(self.get("auth-url")?, &self.plan.host);
        let url = self.template("auth-url", &url, Loss::Guard)?;
        let mut headers = self.headers();
        let sign_in = self.sign_in();
        let mut auth = ForwardAuth {
            url: Some(url.to_string()),
            response_headers: self.get("auth-response-headers").map(owned_items),
            method: self.get("auth-method").map(str::to_uppercase),
            cache: self.cache(),
            ..ForwardAuth::default()
        };
        if self.get("auth-always-set-cookie").and_then(boolean) == Some(true)
            && let Some(Controller::Nginx(options)) = &mut self.plan.emulation.controller
        {
            options.always_sets_cookies = true;
        }
        let is_own = self.virtual_host.served.is_own;
        let link = sign_in.as_ref().map(|url| as_link(url, &self.plan.host));
        let is_plain =
            |edit: &HeaderEdit| edit.value.as_literal().is_some() || is_already_asked(edit);
        if is_own
            && url.as_literal().is_some()
            && link != Some(None)
            && headers.iter().all(is_plain)
        {
            headers.retain(|edit| !is_already_asked(edit));
            auth.sign_in_url = link.flatten();
        } else {
            auth.dialect = Some(AuthDialect::IngressNginx);
            auth.sign_in_url = sign_in.map(|url| url.to_string());
        }
        if !is_own {
            // nginx checks no certificate of an auth service, passes it every path and waits for a minute.
            auth.insecure_skip_verify = url.to_string().starts_with("https:");
            auth.allow_empty_segments = true;
            auth.timeout = Some("60s");
        }
        let text = |value: Template| {
            if auth.dialect.is_some() {
                value.to_string()
            } else {
                value.as_literal().unwrap_or_default().into()
            }
        };
        auth.set_headers = headers
            .into_iter()
            .map(|edit| (edit.name, text(edit.value)))
            .collect();
        Some(auth)
    }

    fn headers(&mut self) -> Vec<HeaderEdit> {
        let mut edits = Vec::new();
        if let Some(text) = self.get("auth-request-redirect") {
            let value = self.template("auth-request-redirect", text, Loss::Guard);
            edits.extend(value.map(|value| HeaderEdit::set("X-Auth-Request-Redirect", value)));
        }
        let name = "auth-proxy-set-headers";
        match self
            .virtual_host
            .served
            .annotation(name)
            .filter(|_| !self.is_global)
            .map(|it| header_maps::read(self.virtual_host, it, NamedBy::Ingress))
        {
            None => {}
            Some(Err(why)) => self.lose(Loss::Guard, name, why),
            Some(Ok(headers)) => {
                for (header, text) in headers {
                    edits.extend(
                        self.template(name, text.trim(), Loss::Guard)
                            .map(|value| HeaderEdit::set(header, value)),
                    );
                }
            }
        }
        match self
            .get("auth-snippet")
            .map(|text| snippet::auth_headers(text, self.scope))
        {
            None => {}
            Some(Err(why)) => self.lose(Loss::Guard, "auth-snippet", &why),
            Some(Ok(more)) => edits.extend(more),
        }
        edits
    }

    fn sign_in(&mut self) -> Option<Template> {
        let written = self.get("auth-signin")?;
        let parameter = self.get("auth-signin-redirect-param").unwrap_or("rd");
        let query = written.split_once('?').map(|(_, query)| query);
        let has_parameter = query.is_some_and(|query| {
            query.split('&').any(|pair| {
                pair.split_once('=')
                    .is_some_and(|(name, value)| name == parameter && !value.is_empty())
            })
        });
        let url = if has_parameter {
            written.into()
        } else {
            format!(
                "{written}{}{parameter}=$scheme://$http_host$escaped_request_uri",
                if query.is_some() { '&' } else { '?' }
            )
        };
        self.template("auth-signin", &url, Loss::Detail)
    }

    fn cache(&mut self) -> Option<AuthCache> {
        let key = self.get("auth-cache-key")?;
        let key = self.template("auth-cache-key", key, Loss::Detail)?;
        let mut seconds = BTreeMap::new();
        for entry in items(self.get("auth-cache-duration").unwrap_or("200 202 401 5m")) {
            let (statuses, duration) = entry.rsplit_once(' ').unwrap_or(("200 301 302", entry));
            let Ok(duration) = humantime::parse_duration(duration) else {
                self.lose(
                    Loss::Detail,
                    "auth-cache-duration",
                    "has no duration such as 5m, so the service is asked about every request",
                );
                return None;
            };
            for status in statuses.split_whitespace() {
                seconds
                    .entry(status.into())
                    .or_insert(duration.as_secs().min(86_400));
            }
        }
        Some(AuthCache {
            key: key.to_string(),
            seconds,
        })
    }
}

fn is_already_asked(edit: &HeaderEdit) -> bool {
    let value = edit.value.to_string();
    is_already_set(edit)
        || ALREADY_ASKED.iter().any(|(name, values)| {
            name.eq_ignore_ascii_case(&edit.name) && values.contains(&value.as_str())
        })
}

/// With the placeholders of a `forward-auth` that has no dialect. `None` if those cannot say it.
fn as_link(url: &Template, host: &Host) -> Option<String> {
    let mut url = url
        .to_string()
        .replace("${escaped_request_uri}", "${request_uri}")
        .replace("${http_host}", "${host}");
    url = url.replace("${scheme}://${host}${request_uri}", "{url}");
    // On the request's own host, a path does.
    if let Some(path) = ["https://${host}/", "${scheme}://${host}/"]
        .iter()
        .find_map(|start| url.strip_prefix(start))
    {
        url = format!("/{path}");
    }
    if !host.is_wildcard() {
        url = url.replace("${host}", host.as_str());
    }
    url = url
        .replace("${request_uri}", "{path}")
        .replace("${request_method}", "GET");
    (!url.contains('$')).then_some(url)
}
