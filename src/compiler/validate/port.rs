//! A Service's port.

use std::fmt;

use crate::api::foreign::ingress::NumberOrName;
use crate::model::Name;

#[derive(Clone, Debug, PartialEq)]
pub enum Port {
    Number(u16),
    Name(Name),
}

impl Port {
    /// Other projects' kinds take a number in quotes too.
    pub fn read(written: &NumberOrName) -> Option<Self> {
        let number = match written {
            NumberOrName::Number(number) => *number,
            NumberOrName::Name(name) if name.is_empty() => return None,
            NumberOrName::Name(name) => match name.parse() {
                Ok(number) => number,
                Err(_) => return Some(Self::Name(name.as_str().into())),
            },
        };
        match u16::try_from(number) {
            Ok(0) | Err(_) => None,
            Ok(number) => Some(Self::Number(number)),
        }
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => write!(f, "{number}"),
            Self::Name(name) => write!(f, "{name:?}"),
        }
    }
}
