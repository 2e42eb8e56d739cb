//! The built-ins that need nothing but the request.

use std::{cell::RefCell, net::IpAddr, num::NonZeroUsize, sync::Arc};

use http::StatusCode;
use ipnet::IpNet;
use lru::LruCache;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::{Builtin, Call, ConfigCheck, PluginContext, Stop};
use crate::model::{Binding, Refusal};
use crate::plugin::{Denial, call::joined};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RequiredHeaders {
    #[schemars(length(min = 1, max = 64))]
    names: Vec<String>,
}

impl Builtin for RequiredHeaders {
    fn validate(&self, check: &mut ConfigCheck) {
        check.required_headers("names", &self.names);
    }

    async fn run(self, _: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        let is_missing = |name: &&String| {
            call.headers
                .get_all(*name)
                .iter()
                .all(|value| value.is_empty())
        };
        let Some(name) = self.names.iter().find(is_missing) else {
            return Ok(());
        };
        let detail = format!("The request has no {name} header.");
        Err(Denial::problem(StatusCode::BAD_REQUEST, "missing_header", &detail).into())
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct IpAllowlist {
    /// All addresses, if absent.
    #[schemars(length(min = 1, max = 512))]
    cidrs: Option<Vec<String>>,
    /// These win over `cidrs`.
    #[serde(default)]
    #[schemars(length(max = 512))]
    deny: Vec<String>,
}

fn range(text: &str) -> Option<IpNet> {
    text.trim()
        .parse()
        .or_else(|_| {
            text.trim()
                .parse::<IpAddr>()
                .map(|address| address.to_canonical().into())
        })
        .ok()
}

/// An allowlist's ranges, parsed.
struct Ranges {
    allowed: Option<Vec<IpNet>>,
    denied: Vec<IpNet>,
}

struct KnownRanges {
    /// Keeps its address from being used again.
    _config: Arc<Value>,
    ranges: Ranges,
}

const MAX_KNOWN_ALLOWLISTS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

thread_local! {
    /// By the address of their config.
    static KNOWN_RANGES: RefCell<LruCache<usize, KnownRanges>> =
        RefCell::new(LruCache::sparse(MAX_KNOWN_ALLOWLISTS));
}

impl Ranges {
    fn allow(&self, client: IpAddr) -> bool {
        let has_client = |all: &[IpNet]| all.iter().any(|range| range.contains(&client));
        self.allowed.as_deref().is_none_or(has_client) && !has_client(&self.denied)
    }

    fn check(&self, client: IpAddr) -> Result<(), Stop> {
        match self.allow(client) {
            true => Ok(()),
            false => Err(Denial::from(Refusal::Forbidden).into()),
        }
    }
}

impl IpAllowlist {
    fn ranges(&self) -> Ranges {
        let parsed = |all: &[String]| all.iter().filter_map(|text| range(text)).collect();
        Ranges {
            allowed: self.cidrs.as_deref().map(parsed),
            denied: parsed(&self.deny),
        }
    }

    pub fn allows(&self, client: IpAddr) -> bool {
        self.ranges().allow(client)
    }

    /// `parent` starts the names of its fields.
    pub fn validate_as(&self, parent: &str, check: &mut ConfigCheck) {
        if self.cidrs.is_none() && self.deny.is_empty() {
            check.fault(
                format_args!("{parent}cidrs"),
                "is missing; list the ranges to allow, or those to deny",
            );
        }
        for (field, ranges) in [
            ("cidrs", self.cidrs.as_deref().unwrap_or_default()),
            ("deny", &self.deny),
        ] {
            for (at, text) in ranges
                .iter()
                .enumerate()
                .filter(|(_, text)| range(text).is_none())
            {
                let message =
                    format!("{text:?} is not an address or range; write one such as 192.0.2.0/24");
                check.fault(format_args!("{parent}{field}[{at}]"), message);
            }
        }
    }
}

impl Builtin for IpAllowlist {
    fn validate(&self, check: &mut ConfigCheck) {
        self.validate_as("", check);
    }

    async fn run(self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        let config = &context.plugin.binding.config;
        let ranges = self.ranges();
        let result = ranges.check(call.client);
        let known = KnownRanges {
            _config: config.clone(),
            ranges,
        };
        KNOWN_RANGES.with_borrow_mut(|all| all.put(Arc::as_ptr(config).addr(), known));
        result
    }

    fn run_at_once(context: &PluginContext<'_>, call: &Call) -> Option<Result<(), Stop>> {
        let config = Arc::as_ptr(&context.plugin.binding.config).addr();
        KNOWN_RANGES.with_borrow_mut(|all| Some(all.get(&config)?.ranges.check(call.client)))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RequestId {
    header: Option<String>,
    /// Replace an id that the client sent.
    #[serde(default)]
    overwrite: bool,
}

impl RequestId {
    fn header(&self) -> &str {
        self.header.as_deref().unwrap_or("X-Request-Id")
    }
}

impl Builtin for RequestId {
    fn validate(&self, check: &mut ConfigCheck) {
        check.changed_header("header", self.header());
    }

    async fn run(self, _: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        let is_fit_for_logs =
            |id: &Vec<u8>| (1..=128).contains(&id.len()) && id.iter().all(u8::is_ascii_graphic);
        let sent = joined(&call.headers, self.header())
            .filter(|id| !self.overwrite && is_fit_for_logs(id));
        let id = sent.unwrap_or_else(|| uuid::Uuid::new_v4().to_string().into_bytes());
        call.change(self.header(), &id).map_err(Stop::broken)
    }
}

/// Whether `binding` is an allowlist that lets the client in.
pub fn allows_address(binding: &Binding, client: IpAddr) -> bool {
    let allowlist = IpAllowlist::deserialize(&*binding.config);
    binding.runs_on_streams() && allowlist.is_ok_and(|it| it.allows(client))
}
