//! `allow` and `deny`, of which the first that has the client decides.

use crate::compiler::translate::guard::IpAllowlist;

const EVERYONE: [&str; 2] = ["0.0.0.0/0", "::/0"];

#[derive(Default)]
pub struct Access {
    allowed: Vec<String>,
    denied: Vec<String>,
    /// What `allow all` or `deny all` has said of all other clients.
    allows_others: Option<bool>,
}

impl Access {
    pub fn add(&mut self, allows: bool, range: &str) -> Result<(), String> {
        match range {
            _ if self.allows_others.is_some() => {}
            "all" => self.allows_others = Some(allows),
            _ if allows => self.allowed.push(range.into()),
            _ if self.allowed.is_empty() => self.denied.push(range.into()),
            _ => return Err("follows an allow, and is not for all".into()),
        }
        Ok(())
    }

    /// `None` if it keeps nobody out.
    pub fn list(self) -> Option<IpAllowlist> {
        match self.allows_others {
            Some(false) if self.allowed.is_empty() => Some(IpAllowlist {
                cidrs: None,
                deny: EVERYONE.map(String::from).into(),
            }),
            Some(false) => Some(IpAllowlist {
                cidrs: Some(self.allowed),
                deny: self.denied,
            }),
            _ if self.denied.is_empty() => None,
            _ => Some(IpAllowlist {
                cidrs: None,
                deny: self.denied,
            }),
        }
    }

    pub fn denies_everyone(&self) -> bool {
        self.allows_others == Some(false) && self.allowed.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.allows_others.is_none() && self.allowed.is_empty() && self.denied.is_empty()
    }
}
