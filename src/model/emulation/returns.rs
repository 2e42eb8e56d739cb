//! Responses that the gateway gives to some of a route's requests, as nginx's `if` and `return` do.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::{Template, Variables};
use crate::model::{FixedResponse, Location, Pattern, Refusal, is_default};

/// A decoded path may have put these into a URL.
const NOT_IN_URL: &AsciiSet = &CONTROLS.add(b' ');

/// What a part of a decoded path must not bring into a URL as it is.
const NOT_IN_GROUP: &AsciiSet = &NOT_IN_URL.add(b'%').add(b'?').add(b'#');

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Test {
    pub subject: Template,
    pub check: Check,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_negated: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Check {
    Equals(Template),
    Matches(Pattern),
    /// It is neither empty nor `0`.
    IsSet,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Return {
    /// All must hold.
    #[serde(default, skip_serializing_if = "is_default")]
    pub when: Vec<Test>,
    pub status: u16,
    pub target: ReturnTarget,
    /// It keeps callers from the backend.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_guard: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub asked_first: AskedFirst,
    /// Which changes its response gets.
    #[serde(default, skip_serializing_if = "is_default")]
    pub stage: Stage,
}

/// How far a request has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Stage {
    /// It may get a return that holds for the whole host.
    Host,
    /// It may get one of the route's own returns.
    #[default]
    Matched,
    /// It may be refused by a limit or a guard.
    Checked,
    Forwarded,
}

/// The guards that a request must pass before it gets a return.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum AskedFirst {
    /// For a redirect to HTTPS and a preflight, which come with no credentials.
    Nobody,
    #[default]
    Policies,
    All,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ReturnTarget {
    /// The same URL over HTTPS.
    Https,
    /// The same, without a last slash.
    HttpsWithoutSlash,
    /// No body, and so no type.
    Empty,
    /// A URL, or a path on the request's host.
    Url(Template),
    Body {
        content_type: String,
        text: Template,
    },
}

/// What a return makes of one request.
pub enum Returned {
    /// The gateway's own redirect.
    ToHttps {
        target: String,
    },
    Redirect(Location),
    Response(FixedResponse),
}

impl Test {
    pub fn new(subject: &'static str, check: Check) -> Self {
        Self {
            subject: Template::of(subject),
            check,
            is_negated: false,
        }
    }

    pub fn equals(subject: &'static str, text: &str) -> Self {
        Self::new(subject, Check::Equals(Template::literal(text)))
    }

    pub fn negated(&self) -> Self {
        Self {
            is_negated: !self.is_negated,
            ..self.clone()
        }
    }

    /// The groups of the last pattern if all of `tests` hold, and otherwise `None`.
    pub fn all_hold(
        tests: &[Self],
        variables: &Variables<'_>,
    ) -> Result<Option<Vec<String>>, Refusal> {
        let mut groups = Vec::new();
        for test in tests {
            let variables = Variables {
                groups: &groups,
                ..*variables
            };
            let subject = test
                .subject
                .expand(&variables)
                .ok_or(Refusal::InvalidPath)?;
            let mut found = None;
            let holds = match &test.check {
                Check::Equals(other) => {
                    subject == other.expand(&variables).ok_or(Refusal::InvalidPath)?
                }
                Check::IsSet => !["", "0"].contains(&&*subject),
                Check::Matches(pattern) => {
                    found = pattern.groups_in(&subject).map(|places| {
                        Vec::from_iter(places.into_iter().map(|place| subject[place].to_owned()))
                    });
                    found.is_some()
                }
            };
            if holds == test.is_negated {
                return Ok(None);
            }
            groups = found.unwrap_or(groups);
        }
        Ok(Some(groups))
    }
}

impl Return {
    pub fn new(when: Vec<Test>, status: u16, target: ReturnTarget) -> Self {
        Self {
            when,
            status,
            target,
            is_guard: status >= 400,
            asked_first: AskedFirst::Policies,
            stage: Stage::Matched,
        }
    }

    /// For plain HTTP.
    pub fn to_https(status: u16, target: ReturnTarget) -> Self {
        Self {
            asked_first: AskedFirst::Nobody,
            ..Self::new(vec![Test::equals("$scheme", "http")], status, target)
        }
    }

    pub fn leads_to_https(&self) -> bool {
        matches!(
            self.target,
            ReturnTarget::Https | ReturnTarget::HttpsWithoutSlash
        )
    }

    /// With no text of its own.
    pub fn status(when: Vec<Test>, status: u16) -> Self {
        Self::new(when, status, ReturnTarget::Empty)
    }

    /// Its response, if its tests hold for the request.
    pub fn respond(&self, variables: &Variables<'_>) -> Result<Option<Returned>, Refusal> {
        let Some(mut groups) = Test::all_hold(&self.when, variables)? else {
            return Ok(None);
        };
        if matches!(self.target, ReturnTarget::Url(_)) && self.has_groups_of_decoded_path() {
            for group in &mut groups {
                *group = utf8_percent_encode(group, NOT_IN_GROUP).to_string();
            }
        }
        let variables = Variables {
            groups: &groups,
            ..*variables
        };
        self.expand(&variables)
            .ok_or(Refusal::InvalidPath)
            .map(Some)
    }

    fn has_groups_of_decoded_path(&self) -> bool {
        let has_groups = |test: &&Test| matches!(test.check, Check::Matches(_)) && !test.is_negated;
        let last = self.when.iter().rfind(has_groups);
        last.is_some_and(|test| test.subject == Template::of("$uri"))
    }

    fn expand(&self, variables: &Variables<'_>) -> Option<Returned> {
        let status = self.status;
        let (name, _) = variables.name_and_port();
        Some(match &self.target {
            ReturnTarget::Https | ReturnTarget::HttpsWithoutSlash => {
                let mut target = variables.target.to_string();
                if self.target == ReturnTarget::HttpsWithoutSlash && target.ends_with('/') {
                    target.pop();
                }
                if status == 308 && self.asked_first == AskedFirst::Nobody {
                    return Some(Returned::ToHttps { target });
                }
                Returned::Redirect(Location::over_https(name, target))
            }
            ReturnTarget::Url(url) => {
                let mut url = utf8_percent_encode(&url.expand(variables)?, NOT_IN_URL).to_string();
                if url.starts_with('/') {
                    url = format!(
                        "{}://{}{url}",
                        variables.scheme(),
                        name.to_ascii_lowercase()
                    );
                }
                Returned::Redirect(Location::AsWritten(url))
            }
            ReturnTarget::Empty => Returned::Response(FixedResponse {
                status,
                content_type: String::new(),
                body: String::new(),
            }),
            ReturnTarget::Body { content_type, text } => Returned::Response(FixedResponse {
                status,
                content_type: content_type.clone(),
                body: text.expand(variables)?.into(),
            }),
        })
    }
}
