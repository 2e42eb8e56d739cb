//! The variables whose values do not depend on the request alone.

use std::collections::HashMap;

use crate::model::Template;

#[derive(Clone, Default)]
pub struct Scope(HashMap<String, Template>);

impl Scope {
    pub fn define(&mut self, name: &str, value: Template) {
        self.0.insert(name.to_ascii_lowercase(), value);
    }

    /// The error completes a sentence that starts with what holds the text.
    pub fn template(&self, text: &str) -> Result<Template, String> {
        Template::parse_with(text, |name| self.0.get(&name.to_ascii_lowercase()).cloned())
    }

    pub fn header_value(&self, text: &str) -> Result<Template, String> {
        let value = self.template(text)?;
        if value.fits_a_header() {
            Ok(value)
        } else {
            Err("has a line break in a header".into())
        }
    }
}
