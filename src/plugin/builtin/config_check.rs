//! Checks that several built-ins' configs share.

use std::{fmt::Display, sync::Arc};

use schemars::{Schema, SchemaGenerator, json_schema};

use crate::model::{EVERY_KEY, Fault, Name, SecretRef, SignIn, UpstreamUrl, changeable_header};

/// What a binding's config refers to.
#[derive(Clone, Debug, Default)]
pub struct Needs {
    pub secrets: Vec<SecretRef>,
    /// Each URL's field within the config, and its host.
    pub hosts: Vec<(String, String)>,
    /// The field and name of each header without which no request passes.
    pub headers: Vec<(String, String)>,
    pub sign_in: Option<Arc<SignIn>>,
}

#[derive(Default)]
pub struct ConfigCheck {
    needs: Needs,
    faults: Vec<Fault>,
}

impl ConfigCheck {
    pub fn fault(&mut self, field: impl Display, message: impl Into<String>) {
        self.faults.push(Fault::new(field.to_string(), message));
    }

    pub fn secret(&mut self, secret: &SecretRef) {
        self.secret_at("secretRef", secret);
    }

    pub fn secret_at(&mut self, field: &str, secret: &SecretRef) {
        if &*secret.key == EVERY_KEY {
            self.fault(
                format_args!("{field}.key"),
                "is no key; name one that the Secret has",
            );
        }
        self.needs.secrets.push(secret.clone());
    }

    pub fn whole_secret(&mut self, name: &Name) {
        self.needs.secrets.push(SecretRef {
            name: name.clone(),
            key: EVERY_KEY.into(),
        });
    }

    pub fn signs_in(&mut self, sign_in: SignIn) {
        self.needs.sign_in = Some(Arc::new(sign_in));
    }

    /// A header that every request must have, and that the plugin removes.
    pub fn taken_header(&mut self, field: &str, name: &str) {
        self.changed_header(field, name);
        self.needs.headers.push((field.into(), name.into()));
    }

    /// A header that the plugin sets or removes.
    pub fn changed_header(&mut self, field: impl Display, name: &str) {
        if let Err(message) = changeable_header(name) {
            self.fault(field, message);
        }
    }

    /// Headers that the plugin only reads.
    pub fn read_headers(&mut self, field: &str, names: &[String]) {
        for (at, name) in names.iter().enumerate() {
            if http::HeaderName::try_from(name).is_err() {
                self.fault(
                    format_args!("{field}[{at}]"),
                    format!("{name:?} is not a header name; give one to an item"),
                );
            }
        }
    }

    pub fn required_headers(&mut self, field: &str, names: &[String]) {
        self.read_headers(field, names);
        self.needs.headers.extend(
            names
                .iter()
                .enumerate()
                .map(|(at, name)| (format!("{field}[{at}]"), name.clone())),
        );
    }

    /// Text that goes into a header's value.
    pub fn text(&mut self, field: &str, text: &str) {
        if text.contains(char::is_control) {
            self.fault(field, "has a line break or control character; remove it");
        }
    }

    /// A URL that the agent calls. Unlike an endpoint's, it may have a query.
    pub fn url(&mut self, field: &str, url: &str) {
        match UpstreamUrl::parse(url.split_once('?').map_or(url, |(start, _)| start)) {
            Ok(parsed) => self
                .needs
                .hosts
                .push((field.into(), parsed.host.to_string())),
            Err(message) => self.fault(field, message),
        }
    }

    pub fn finish(self) -> Result<Needs, Vec<Fault>> {
        if self.faults.is_empty() {
            Ok(self.needs)
        } else {
            Err(self.faults)
        }
    }
}

pub fn secret_ref(_: &mut SchemaGenerator) -> Schema {
    let name = serde_json::json!({"type": "string", "minLength": 1, "maxLength": 253});
    json_schema!({
        "type": "object",
        "required": ["name", "key"],
        "additionalProperties": false,
        "properties": {"name": name, "key": name},
    })
}

/// Says where a secret belongs, if the fault looks like one that was written inline.
pub fn with_secret_advice(mut fault: Fault, secret_ref: &str) -> Fault {
    const LIKE_A_SECRET: [&str; 9] = [
        "keys",
        "apikey",
        "clientsecret",
        "key",
        "password",
        "secret",
        "token",
        "users",
        "value",
    ];
    if LIKE_A_SECRET.contains(&&*fault.field.to_lowercase().replace('_', "")) {
        fault.message =
            "is not an option; put the value in a Secret and name it with secretRef".into();
    } else if fault.field == "secretRef" {
        fault.message = format!("must name a Secret of this namespace; write {secret_ref}");
    }
    fault
}
