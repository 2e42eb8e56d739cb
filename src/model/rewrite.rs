//! Paths as patterns read them, and paths made from a pattern's groups.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{BasePath, Pattern, Refusal, RequestTarget};

/// A path that is decoded but for `%2F`, which would else be taken for the end of a segment.
pub(super) struct DecodedPath {
    pub text: String,
    /// For each byte of `text` and for its end, the place in the path as it was sent.
    places: Vec<usize>,
}

impl DecodedPath {
    pub fn of(path: &str) -> Self {
        let mut bytes = Vec::new();
        let mut sent_at = Vec::new();
        let mut at = 0;
        while let Some(&byte) = path.as_bytes().get(at) {
            let escape = if byte == b'%' {
                path.get(at + 1..at + 3)
                    .and_then(|hex| u8::from_str_radix(hex, 16).ok())
            } else {
                None
            };
            let escape = escape.filter(|decoded| *decoded != b'/');
            // `%2f` reads as `%2F`, which Traefik makes of it.
            bytes.push(if path.as_bytes()[..=at].ends_with(b"%2f") {
                b'F'
            } else {
                escape.unwrap_or(byte)
            });
            sent_at.push(at);
            at += if escape.is_some() { 3 } else { 1 };
        }
        let mut text = String::new();
        let mut places = Vec::new();
        let mut sent_at = sent_at.into_iter();
        for chunk in bytes.utf8_chunks() {
            text.push_str(chunk.valid());
            places.extend(sent_at.by_ref().take(chunk.valid().len()));
            // As Go does, take each byte that is no UTF-8 for one character.
            for place in sent_at.by_ref().take(chunk.invalid().len()) {
                text.push(char::REPLACEMENT_CHARACTER);
                places.resize(text.len(), place);
            }
        }
        places.push(path.len());
        Self { text, places }
    }
}

/// A whole path, with groups such as `$1` or `${1}`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathTemplate(Vec<Part>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
enum Part {
    /// Percent-encoded.
    Text(String),
    Group(usize),
}

impl PathTemplate {
    /// `groups` is how many the route's pattern has.
    pub fn parse(text: &str, groups: usize) -> Result<Self, String> {
        // No path can hold this, so it marks the groups while the rest is checked and encoded.
        const MARK: &str = "\0";
        let mut plain = String::new();
        let mut numbers = Vec::new();
        let mut rest = text.trim();
        if !rest.starts_with('/') || rest.contains(MARK) || rest.contains("%00") {
            return Err(format!(
                "{text:?} is not a path; write one such as /people/$1"
            ));
        }
        while let Some((before, after)) = rest.split_once('$') {
            plain.push_str(before);
            let (name, after) = match after.strip_prefix('{') {
                Some(inner) => inner.split_once('}').unwrap_or_default(),
                None => after.split_at_checked(1).unwrap_or_default(),
            };
            match name.parse::<usize>() {
                Ok(number) if (1..=groups).contains(&number) => numbers.push(number),
                Ok(number) => {
                    return Err(format!(
                        "names the group {number}, and pathRegex has {groups}; correct one of the two"
                    ));
                }
                Err(_) if name == "$" => {}
                Err(_) => {
                    return Err(format!(
                        "{text:?} has a $ that names no group; write $1, ${{1}} or $$"
                    ));
                }
            }
            plain.push_str(if name == "$" { "$" } else { MARK });
            rest = after;
        }
        plain.push_str(rest);
        let encoded = BasePath::parse_whole(&plain)
            .map_err(|why| why.replace(&format!("{plain:?}"), &format!("{text:?}")))?;
        let groups = numbers
            .into_iter()
            .map(|number| Some(Part::Group(number)))
            .chain([None]);
        let parts = encoded
            .split("%00")
            .zip(groups)
            .flat_map(|(text, group)| [Some(Part::Text(text.into())), group]);
        Ok(Self(parts.flatten().collect()))
    }

    /// Groups keep the client's escapes. A result with a dot segment is refused, so it cannot leave a base path.
    pub(super) fn apply(
        &self,
        pattern: Option<&Pattern>,
        target: &RequestTarget,
    ) -> Result<RequestTarget, Refusal> {
        let decoded = DecodedPath::of(&target.path);
        let groups = pattern.and_then(|pattern| pattern.groups_in(&decoded.text));
        let parts = self.0.iter().map(|part| match part {
            Part::Text(text) => text.as_str(),
            Part::Group(number) => {
                let group = groups
                    .as_ref()
                    .and_then(|groups| groups.get(number.checked_sub(1)?));
                let sent = group.and_then(|it| {
                    target
                        .path
                        .get(decoded.places[it.start]..decoded.places[it.end])
                });
                sent.unwrap_or_default()
            }
        });
        let path = RequestTarget::parse(&parts.collect::<String>())?.path;
        Ok(RequestTarget {
            path,
            query: target.query.clone(),
        })
    }
}

impl fmt::Display for PathTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|part| match part {
            Part::Text(text) => f.write_str(&text.replace('$', "$$")),
            Part::Group(number) => write!(f, "${{{number}}}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(pattern: &str, template: &str, target: &str) -> Result<String, Refusal> {
        let pattern = Pattern::for_paths(pattern).unwrap();
        let template = PathTemplate::parse(template, pattern.groups()).unwrap();
        template
            .apply(Some(&pattern), &RequestTarget::parse(target).unwrap())
            .map(|target| target.to_string())
    }

    #[test]
    fn groups_keep_their_escapes_and_make_no_dot_segment() {
        for (pattern, template, target, expected) in [
            (
                "/users/([0-9]+)",
                "/people/$1/",
                "/%75sers/%342?a",
                Ok("/people/%342/?a"),
            ),
            (
                "/é/([^/]+)/(.*)",
                "/${2}0/$$/ü/$1",
                "/%C3%A9/a%2fb/%ff%0A",
                Ok("/%ff%0A0/$/%C3%BC/a%2fb"),
            ),
            ("/(.*)%2F(.*)", "/$2/$1", "/a%2fb", Ok("/b/a")),
            ("/a(/.*)?", "/b$1", "/a", Ok("/b")),
            ("/x(.*)", "/b/$1/c", "/x..", Err(Refusal::InvalidPath)),
            (
                "/x(.)-(.*)",
                "/b/$1$2",
                "/x%2e-.%2Fc",
                Err(Refusal::InvalidPath),
            ),
            ("/(.*%)2F", "/$1", "/a%2F", Err(Refusal::InvalidPath)),
        ] {
            assert_eq!(
                rewritten(pattern, template, target),
                expected.map(String::from),
                "{target}"
            );
        }
    }

    #[test]
    fn a_template_names_only_groups_that_exist() {
        for template in [
            "people", "/$2", "/$0", "/$", "/${1", "/$x", "/../$1", "/$1?a", "/$é",
        ] {
            assert!(PathTemplate::parse(template, 1).is_err(), "{template}");
        }
    }
}
