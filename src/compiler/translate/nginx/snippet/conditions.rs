//! The heads of `if` and `location` blocks.

use super::scope::Scope;
use crate::compiler::translate::coverage::{Case, escape, found_in};
use crate::model::{Check, Test};

/// Which paths a `location` takes.
#[derive(Clone, Debug)]
pub enum LocationMatch {
    Exact(String),
    Prefix(String),
    /// `^~`: no expression comes before it.
    FirstPrefix(String),
    Expression(String, Case),
}

/// `words` follow the `if`, and have its brackets.
pub fn of_if(words: &[&str], scope: &Scope) -> Result<Test, String> {
    let unknown = || "has a condition other than =, !=, ~ and ~* on a variable".to_owned();
    let mut words = words.to_vec();
    let first = words.first_mut().ok_or_else(unknown)?;
    *first = first.strip_prefix('(').ok_or_else(unknown)?;
    let last = words.last_mut().ok_or_else(unknown)?;
    *last = last.strip_suffix(')').ok_or_else(unknown)?;
    // A bracket may have been a word of its own.
    if words.last() == Some(&"") {
        words.pop();
    }
    if words.first() == Some(&"") {
        words.remove(0);
    }
    let (subject, check, is_negated) = match words[..] {
        [subject] => (subject, Check::IsSet, false),
        [subject, operator, operand] => {
            let check = match operator.trim_start_matches('!') {
                "=" => Check::Equals(scope.template(operand)?),
                "~" => Check::Matches(found_in(operand, Case::Sensitive)?),
                "~*" => Check::Matches(found_in(operand, Case::Insensitive)?),
                _ => return Err(unknown()),
            };
            (subject, check, operator.starts_with('!'))
        }
        _ => return Err(unknown()),
    };
    if !subject.starts_with('$') {
        return Err(unknown());
    }
    Ok(Test {
        subject: scope.template(subject)?,
        check,
        is_negated,
    })
}

impl LocationMatch {
    /// `words` follow the `location`.
    pub fn parse(words: &[&str]) -> Result<Self, String> {
        let (modifier, path) = match *words {
            [modifier, path] => (modifier, path),
            [joined] => {
                let modifier = ["=", "~*", "~"]
                    .into_iter()
                    .find(|it| joined.starts_with(it));
                joined.split_at(modifier.map_or(0, str::len))
            }
            _ => ("", ""),
        };
        match modifier {
            "~" => Ok(Self::Expression(path.into(), Case::Sensitive)),
            "~*" => Ok(Self::Expression(path.into(), Case::Insensitive)),
            "=" if path.starts_with('/') => Ok(Self::Exact(path.into())),
            "" if path.starts_with('/') => Ok(Self::Prefix(path.into())),
            "^~" if path.starts_with('/') => Ok(Self::FirstPrefix(path.into())),
            _ => Err("names no path".into()),
        }
    }

    pub fn test(&self) -> Result<Test, String> {
        let pattern = match self {
            Self::Exact(path) => return Ok(Test::equals("$uri", path)),
            Self::Prefix(path) | Self::FirstPrefix(path) => {
                found_in(&format!("^{}", escape(path)), Case::Sensitive)?
            }
            Self::Expression(expression, case) => found_in(expression, *case)?,
        };
        Ok(Test::new("$uri", Check::Matches(pattern)))
    }

    /// The type that nginx gives a body there, if the path's extension decides it.
    pub fn content_type(&self) -> Option<&'static str> {
        let (Self::Exact(path)
        | Self::Prefix(path)
        | Self::FirstPrefix(path)
        | Self::Expression(path, _)) = self;
        match path.trim_end_matches('$').rsplit_once('.')?.1 {
            "txt" => Some("text/plain"),
            "json" => Some("application/json"),
            "xml" => Some("text/xml"),
            "html" => Some("text/html"),
            _ => None,
        }
    }
}
