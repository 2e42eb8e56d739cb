//! nginx's `proxy_redirect`, `proxy_cookie_domain` and `proxy_cookie_path`.

use http::{HeaderMap, header};

use crate::model::{Substituted, Variables};
use crate::proxy::filters::locations::edit;

pub struct Prepared {
    of: Substituted,
    from: String,
    to: String,
    /// nginx puts this before a `Location` that it has made into a path.
    origin: String,
}

impl Prepared {
    pub fn new(of: Substituted, from: String, to: String, variables: &Variables<'_>) -> Self {
        let (name, _) = variables.name_and_port();
        let origin = format!("{}://{}", variables.scheme(), name.to_ascii_lowercase());
        Self {
            of,
            from,
            to,
            origin,
        }
    }

    pub fn apply(&self, headers: &mut HeaderMap) {
        match self.of {
            Substituted::Location => {
                edit(headers, header::LOCATION, |url| {
                    let url = self.with_new_start(url)?;
                    Some(if url.starts_with('/') {
                        format!("{}{url}", self.origin)
                    } else {
                        url
                    })
                });
                edit(headers, header::REFRESH, |line| {
                    let (before, url) =
                        line.split_at(line.to_ascii_lowercase().find("url=")? + "url=".len());
                    Some(format!("{before}{}", self.with_new_start(url)?))
                });
            }
            Substituted::CookiePath => edit(headers, header::SET_COOKIE, |line| {
                with_attribute(line, "path", |path| self.with_new_start(path))
            }),
            Substituted::CookieDomain => edit(headers, header::SET_COOKIE, |line| {
                with_attribute(line, "domain", |domain| self.with_new_domain(domain))
            }),
        }
    }

    fn with_new_start(&self, text: &str) -> Option<String> {
        Some(format!("{}{}", self.to, text.strip_prefix(&self.from)?))
    }

    /// A leading dot counts for nothing, and stays.
    fn with_new_domain(&self, domain: &str) -> Option<String> {
        let dot = if domain.starts_with('.') { "." } else { "" };
        let is_same = domain[dot.len()..].eq_ignore_ascii_case(self.from.trim_start_matches('.'));
        is_same.then(|| format!("{dot}{}", self.to.trim_start_matches('.')))
    }
}

fn with_attribute(
    cookie: &str,
    name: &str,
    change: impl Fn(&str) -> Option<String>,
) -> Option<String> {
    let mut parts: Vec<String> = cookie.split(';').map(|part| part.trim().into()).collect();
    let mut has_changed = false;
    for part in parts.iter_mut().skip(1) {
        if let Some((key, value)) = part.split_once('=')
            && key.eq_ignore_ascii_case(name)
            && let Some(value) = change(value)
        {
            *part = format!("{key}={value}");
            has_changed = true;
        }
    }
    has_changed.then(|| parts.join("; "))
}
