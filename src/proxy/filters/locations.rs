//! Maps the URLs and cookie paths in a response back from the backend's view to the client's.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::model::Forward;

/// `origin` is the client's, such as `https://shop.example`, and `sent_host` the Host that the backend got.
pub fn rewrite(forward: &Forward, origin: &str, sent_host: &str, headers: &mut HeaderMap) {
    let path = &forward.path;
    // A path that is made from a pattern's groups cannot be mapped back.
    let is_reversible = path.replacement.is_none();
    let paths = is_reversible.then(|| Paths {
        inner: path.add.as_str(),
        outer: path.strip.encoded(),
    });
    let hosts = forward
        .backend
        .endpoints
        .iter()
        .flat_map(|endpoint| [endpoint.authority(), endpoint.address()]);
    let hosts: Vec<_> = hosts
        .chain([sent_host.into()])
        .chain(origin.split("://").nth(1).map(Into::into))
        .collect();
    for name in [header::LOCATION, header::CONTENT_LOCATION] {
        edit(headers, name, |url| {
            location(url, origin, &hosts, paths.as_ref())
        });
    }
    edit(headers, header::SET_COOKIE, |line| {
        cookie(line, paths.as_ref()?)
    });
}

pub fn edit(headers: &mut HeaderMap, name: HeaderName, change: impl Fn(&str) -> Option<String>) {
    let header::Entry::Occupied(mut lines) = headers.entry(name) else {
        return;
    };
    for line in lines.iter_mut() {
        let changed = str::from_utf8(line.as_bytes()).ok().and_then(&change);
        if let Some(changed) =
            changed.and_then(|text| HeaderValue::from_bytes(text.as_bytes()).ok())
        {
            *line = changed;
        }
    }
}

/// The same path prefix, as the backend and as the client see it.
struct Paths<'a> {
    inner: &'a str,
    outer: String,
}

impl Paths<'_> {
    /// `None` if `path` is outside what the route leads to.
    fn back(&self, path: &str) -> Option<String> {
        let rest = path
            .strip_prefix(self.inner)
            .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))?;
        let path = format!("{}{rest}", self.outer);
        Some(if path.starts_with('/') {
            path
        } else {
            format!("/{path}")
        })
    }
}

fn location(
    url: &str,
    origin: &str,
    hosts: &[String],
    paths: Option<&Paths<'_>>,
) -> Option<String> {
    let Some(rest) = ["https://", "http://", "//"]
        .iter()
        .find_map(|start| url.strip_prefix(start))
    else {
        if !url.starts_with('/') {
            return None;
        }
        let path = paths?.back(url)?;
        // A browser would read these as another host.
        return Some(if path.starts_with("//") || path.starts_with("/\\") {
            format!("{origin}{path}")
        } else {
            path
        });
    };
    let (host, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    hosts
        .iter()
        .find(|known| known.eq_ignore_ascii_case(host))?;
    // A backend may send a client from HTTP to HTTPS on its public name.
    let is_public = origin
        .split("://")
        .nth(1)
        .is_some_and(|own| own.eq_ignore_ascii_case(host));
    let origin = if is_public && url.starts_with("https:") {
        &url[..url.len() - path.len()]
    } else {
        origin
    };
    Some(format!(
        "{origin}{}",
        paths
            .and_then(|paths| paths.back(path))
            .unwrap_or_else(|| path.into())
    ))
}

fn cookie(line: &str, paths: &Paths<'_>) -> Option<String> {
    let mut parts: Vec<String> = line.split(';').map(Into::into).collect();
    let is_path = |part: &&mut String| {
        part.split_once('=')
            .is_some_and(|(name, _)| name.trim().eq_ignore_ascii_case("path"))
    };
    let attribute = parts.iter_mut().skip(1).rfind(is_path)?;
    let path = attribute.split_once('=')?.1.trim();
    // Browsers refuse a `__Host-` cookie with any path but `/`.
    if !path.starts_with('/') || line.starts_with("__Host-") {
        return None;
    }
    let outer = paths.back(path)?;
    let outer = if path == "/" && !paths.outer.is_empty() {
        &paths.outer
    } else {
        &outer
    };
    *attribute = format!(" Path={outer}");
    Some(parts.join(";"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_the_backends_own_is_mapped_back() {
        let hosts = ["web:8080".into(), "shop.test".into()];
        for (outer, url, expected) in [
            ("/v1", "/api/users?a=/api", Some("/v1/users?a=/api")),
            ("", "/api?a", Some("/?a")),
            (
                "",
                "/api//evil.example",
                Some("http://shop.test//evil.example"),
            ),
            (
                "/v1",
                "http://WEB:8080/api/x",
                Some("http://shop.test/v1/x"),
            ),
            ("/v1", "https://shop.test/api", Some("https://shop.test/v1")),
            (
                "/v1",
                "http://web:8080/other",
                Some("http://shop.test/other"),
            ),
            ("/v1", "https://login.example/api/x", None),
            ("/v1", "/apiary", None),
            ("/v1", "api/x", None),
        ] {
            let paths = Paths {
                inner: "/api",
                outer: outer.into(),
            };
            assert_eq!(
                location(url, "http://shop.test", &hosts, Some(&paths)).as_deref(),
                expected,
                "{url}"
            );
        }
    }

    #[test]
    fn a_cookies_path_is_mapped_back() {
        for (inner, line, expected) in [
            (
                "/api",
                "path=/api; path = /api/x; HttpOnly",
                Some("path=/api; Path=/v1/x; HttpOnly"),
            ),
            ("", "a=1; Path=/", Some("a=1; Path=/v1")),
            ("", "__Host-a=1; Path=/; Secure", None),
            ("/api", "a=1; Path=/", None),
        ] {
            assert_eq!(
                cookie(
                    line,
                    &Paths {
                        inner,
                        outer: "/v1".into()
                    }
                )
                .as_deref(),
                expected,
                "{line}"
            );
        }
    }
}
