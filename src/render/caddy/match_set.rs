//! Caddy's matchers.

use std::collections::BTreeMap;

use serde::Serialize;

/// All of these, each of a different kind.
#[derive(Clone, Hash)]
pub struct Match(pub Vec<Test>);

#[derive(Clone, Hash)]
pub enum Test {
    Host(Vec<String>),
    Method(Vec<String>),
    /// On the decoded path. Caddy's plain `path` ignores case.
    Path(String),
    /// A placeholder, and a regular expression.
    Pattern(&'static str, String),
    /// A placeholder, and its value.
    Equals(String, String),
    /// A variable, and its values. They have no braces.
    OneOf(&'static str, Vec<String>),
    /// Each header has one of its values; `*` is any.
    Headers(Vec<(&'static str, Vec<String>)>),
    /// Each header has a line that matches its regular expression.
    HeaderPatterns(Vec<(String, String)>),
    RemoteIp(Vec<String>),
    FileExists {
        root: std::path::PathBuf,
        name: String,
    },
    Tls,
    /// None of these.
    Not(Vec<Match>),
}

impl From<Test> for Match {
    fn from(test: Test) -> Self {
        Self(vec![test])
    }
}

impl Serialize for Match {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeMap;
        let mut map = serializer.serialize_map(None)?;
        for test in &self.0 {
            match test {
                Test::Host(hosts) => map.serialize_entry("host", hosts),
                Test::Method(methods) => map.serialize_entry("method", methods),
                Test::Path(pattern) => {
                    map.serialize_entry("path_regexp", &Pair("pattern", pattern))
                }
                Test::Pattern(of, pattern) => {
                    map.serialize_entry("vars_regexp", &Pair(of, Pair("pattern", pattern)))
                }
                Test::Equals(of, value) => map.serialize_entry("vars", &Pair(of, [value])),
                Test::OneOf(of, values) => map.serialize_entry("vars", &Pair(of, values)),
                Test::Headers(headers) => map.serialize_entry(
                    "header",
                    &headers.iter().cloned().collect::<BTreeMap<_, _>>(),
                ),
                Test::HeaderPatterns(headers) => {
                    let patterns = headers
                        .iter()
                        .map(|(name, pattern)| (name, Pair("pattern", pattern)));
                    map.serialize_entry("header_regexp", &patterns.collect::<BTreeMap<_, _>>())
                }
                Test::RemoteIp(ranges) => map.serialize_entry("remote_ip", &Pair("ranges", ranges)),
                Test::FileExists { root, name } => map.serialize_entry(
                    "file",
                    &FileMatch {
                        root,
                        try_files: [name],
                    },
                ),
                Test::Tls => map.serialize_entry("protocol", "https"),
                Test::Not(matches) => map.serialize_entry("not", matches),
            }?;
        }
        map.end()
    }
}

/// An object with one member.
struct Pair<'a, T>(&'a str, T);

impl<T: Serialize> Serialize for Pair<'_, T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map([(self.0, &self.1)])
    }
}

#[derive(Serialize)]
struct FileMatch<'a> {
    root: &'a std::path::Path,
    try_files: [&'a str; 1],
}
