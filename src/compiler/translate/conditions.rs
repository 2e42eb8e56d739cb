//! What a rule asks of a request besides its host and path.

use crate::api;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Conditions {
    pub methods: Vec<String>,
    pub headers: Vec<HeaderCondition>,
    pub query: Vec<QueryCondition>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HeaderCondition {
    pub name: String,
    pub value: HeaderValue,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum HeaderValue {
    Exact(String),
    /// For the whole value.
    Regex(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct QueryCondition {
    pub name: String,
    pub value: String,
}

impl HeaderCondition {
    pub fn exact(name: &str, value: &str) -> Self {
        Self {
            name: name.into(),
            value: HeaderValue::Exact(value.into()),
        }
    }

    pub fn regex(name: &str, regex: String) -> Self {
        Self {
            name: name.into(),
            value: HeaderValue::Regex(regex),
        }
    }

    fn spec(&self) -> api::HeaderMatch {
        let mut spec = api::HeaderMatch {
            name: self.name.clone(),
            value: None,
            regex: None,
        };
        match &self.value {
            HeaderValue::Exact(value) => spec.value = Some(value.clone()),
            HeaderValue::Regex(regex) => spec.regex = Some(regex.clone()),
        }
        spec
    }
}

impl Conditions {
    pub fn require_parameter(&mut self, name: &str, value: &str) {
        self.query.push(QueryCondition {
            name: name.into(),
            value: value.into(),
        });
    }

    pub fn write(&self, spec: &mut api::HttpMatch) {
        let Self {
            methods,
            headers,
            query,
        } = self;
        let query = query.iter().cloned();
        spec.methods = methods.clone();
        spec.headers = headers.iter().map(HeaderCondition::spec).collect();
        spec.query = query
            .map(|QueryCondition { name, value }| api::QueryMatch { name, value })
            .collect();
    }

    pub fn pattern_bytes(&self) -> usize {
        let bytes = |header: &HeaderCondition| match &header.value {
            HeaderValue::Regex(regex) => regex.len(),
            HeaderValue::Exact(_) => 0,
        };
        self.headers.iter().map(bytes).sum()
    }

    /// Roughly their size in a spec.
    pub fn bytes(&self) -> usize {
        let mut bytes = self.methods.iter().map(String::len).sum();
        for HeaderCondition { name, value } in &self.headers {
            let (HeaderValue::Exact(value) | HeaderValue::Regex(value)) = value;
            bytes += name.len() + value.len();
        }
        for QueryCondition { name, value } in &self.query {
            bytes += name.len() + value.len();
        }
        bytes
    }
}
