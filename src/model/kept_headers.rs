//! Request headers with `_` or `.` in their names. CGI and its heirs read those as `-`, so such a header can pose as
//! another. They are dropped unless the gateway is told to keep them.

use super::{DROPPED_HEADERS, MANAGED_HEADERS, PRIVATE_HEADER_PREFIX};

/// Names in lower case, or `*` for all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeptHeaders(pub Vec<String>);

impl KeptHeaders {
    /// An empty text names none.
    pub fn parse_name(text: &str) -> Result<String, String> {
        let name = text.trim().to_ascii_lowercase();
        if ["", "*"].contains(&name.as_str()) {
            Ok(name)
        } else if !has_a_separator(&name)
            || !name
                .bytes()
                .all(|byte| is_usual(byte) || b"_.".contains(&byte))
        {
            Err("write header names that have _ or ., such as api_key".into())
        } else if poses_as_the_gateways(&name) {
            Err("it could pose as a header that the gateway manages; remove it".into())
        } else {
            Ok(name)
        }
    }

    pub fn keeps_all(&self) -> bool {
        self.0.iter().any(|name| name == "*")
    }

    /// Whether the gateway passes on a client's header of this name.
    pub fn passes(&self, name: &str) -> bool {
        let is_kept =
            || self.keeps_all() || self.0.iter().any(|kept| kept.eq_ignore_ascii_case(name));
        name.bytes().all(is_usual)
            || (has_a_separator(name) && is_kept() && !poses_as_the_gateways(name))
    }
}

fn is_usual(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-'
}

fn has_a_separator(name: &str) -> bool {
    name.contains(['_', '.'])
}

/// Whether `name` is another spelling of `other`, which a backend may take for it.
pub fn poses_as(name: &str, other: &str) -> bool {
    let fold = |byte: u8| {
        if byte.is_ascii_alphanumeric() {
            byte.to_ascii_lowercase()
        } else {
            b'-'
        }
    };
    name.bytes().map(fold).eq(other.bytes().map(fold)) && !name.eq_ignore_ascii_case(other)
}

fn poses_as_the_gateways(name: &str) -> bool {
    MANAGED_HEADERS
        .iter()
        .chain(&DROPPED_HEADERS)
        .any(|own| poses_as(name, own))
        || name
            .get(..PRIVATE_HEADER_PREFIX.len())
            .is_some_and(|start| poses_as(start, PRIVATE_HEADER_PREFIX))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flag_keeps_a_header_that_poses_as_the_gateways() {
        let all = KeptHeaders(vec!["*".into()]);
        for name in [
            "x_forwarded_for",
            "X-Forwarded.Host",
            "transfer_encoding",
            "x_pointsman_port",
            "x_real_ip",
        ] {
            assert!(
                !all.passes(name) && KeptHeaders::parse_name(name).is_err(),
                "{name}"
            );
        }
        assert!(all.passes("api_key") && !KeptHeaders::default().passes("api_key"));
    }
}
