//! What the entries of a table cost.
//!
//! Each weight is that of the part which pays most for it: the operator, the agent, Caddy or
//! Traefik. `scripts/bench --sections cost` measures them again.

use serde::Serialize;
use serde_json::Value;

use super::{
    Backend, Binding, Closure, Conditions, Cors, Cost, Destination, Entry, Filter, Filters,
    HealthCheck, Host, Matcher, PathPrefix, Pattern, Policy, RESERVED_IN_PREFIX, Route, RouteSet,
    Script, Upstream, ValueMatch, to_json,
};

/// What a plain rule may have at no further cost.
const PLAIN_STORED_BYTES: usize = 768;
const PLAIN_HOST_BYTES: usize = 64;
const PLAIN_PREFIX_BYTES: usize = 48;
const PLAIN_SEGMENTS: usize = 4;
const PLAIN_METHOD_BYTES: usize = 48;

/// The proxies match text by regular expressions, one instruction for each byte.
const MATCHED_BYTE: Cost = Cost::of_thousandths(8);
const NAME_BYTE: Cost = Cost::of_thousandths(12);
const SEGMENT: Cost = Cost::of_thousandths(120);
/// It is matched as it is and percent-encoded, as is each byte of a query.
const RESERVED_CHARACTER: Cost = Cost::of_thousandths(90);
const QUERY_BYTE: Cost = Cost::of_thousandths(32);
const CONDITION: Cost = Cost::of_thousandths(200);

const HEADER: Cost = Cost::of_thousandths(40);
const HEADER_BYTE: Cost = Cost::of_millionths(1200);
const CORS: Cost = Cost::of_rules(2);
const ENDPOINT: Cost = Cost::of_thousandths(90);
/// A further backend of a split, or a mirror.
const BACKEND_REF: Cost = Cost::of_thousandths(250);
const LISTENER_REF: Cost = Cost::of_thousandths(60);

/// A script's syntax tree is up to a hundred times as large as its text.
const SCRIPT_BYTE: Cost = Cost::of_thousandths(15);
const CONFIG_VALUE: Cost = Cost::of_thousandths(15);
/// The smallest map takes a whole node of a B-tree.
const CONFIG_OBJECT: Cost = Cost::of_thousandths(250);
/// The default limit then allows 1,000 probes a second.
const PROBE_EACH_SECOND: Cost = Cost::of_rules(10);

/// What each plugin and filter of a policy adds to a route's filter chain.
const CHAIN_LINK: Cost = Cost::of_thousandths(30);

impl Entry {
    /// With its routes on the hosts that they name. What they take from other objects, and the
    /// hosts that they reach through a wildcard, are for the caller to add.
    pub fn cost(&self) -> Cost {
        match self {
            Self::Route(route) => route.cost(),
            Self::Upstream(upstream) => Cost::RULE + upstream.cost(),
            Self::Script(script) => script.cost(),
            Self::RouteSet(set) => set.cost(),
            Self::Policy(policy) => policy.cost(),
            Self::Listeners(all) => Cost::RULE * all.listeners.len() + stored(all, 0),
            // Each of these has a limit of its own.
            Self::Parent(_) | Self::Reserved(_) | Self::Domain(_) => Cost::ZERO,
        }
    }
}

impl RouteSet {
    pub fn cost(&self) -> Cost {
        let mut cost: Cost = self.closures.iter().map(Closure::cost).sum();
        let mut per_rule = std::collections::HashMap::new();
        for upstream in &self.upstreams {
            cost += upstream.cost();
            per_rule.insert(&upstream.alias, upstream.cost_per_rule());
        }
        for route in &self.routes {
            let aliases = route.destination.aliases();
            let inherited: Cost = aliases.filter_map(|it| per_rule.get(it).copied()).sum();
            cost += route.cost() + inherited * route.hosts.len().max(1);
        }
        cost
    }
}

impl Route {
    /// On all of its own hosts. An egress route counts as being on one.
    pub fn cost(&self) -> Cost {
        let further_backends = self.destination.aliases().count().saturating_sub(1);
        let mut cost = self.cost_per_host() * self.hosts.len().max(1);
        cost += long_names(&self.hosts);
        cost += stored(self, written_bytes(&self.hosts));
        cost += compiled_patterns(&self.matcher);
        cost += super::find_filter!(self.filters, Emulation).map_or(Cost::ZERO, |it| it.cost());
        cost += configs(self.filters.plugins());
        cost += BACKEND_REF * (further_backends + self.filters.mirrors().len());
        if let Destination::Backend(backend) = &self.destination {
            cost += probes(backend);
        }
        cost + probes_of(&self.filters) * (further_backends + 1)
    }

    /// Of its rule on one more host.
    pub fn cost_per_host(&self) -> Cost {
        let mut cost = Cost::RULE + matching(&self.matcher) + rendered(&self.filters);
        if let Some(placement) = &self.placement {
            // The ports become a condition. A pair of HTTP and HTTPS listeners is plain.
            cost += LISTENER_REF * placement.listeners.len().saturating_sub(2);
        }
        match &self.destination {
            Destination::Backend(backend) => cost + balancing(backend),
            Destination::Respond(response) => cost + HEADER_BYTE * response.body.len(),
            _ => cost,
        }
    }
}

impl Upstream {
    /// Beyond that of a plain one, and whether or not a route uses it.
    pub fn cost(&self) -> Cost {
        let plugins = self.filters.plugins().iter().chain(&self.auth);
        stored(self, 0) + configs(plugins) + balancing(&self.backend) + probes(&self.backend)
    }

    /// What it adds to each rule that uses it, on each host.
    pub fn cost_per_rule(&self) -> Cost {
        rendered(&self.filters) + balancing(&self.backend)
    }
}

impl Policy {
    pub fn cost(&self) -> Cost {
        Cost::RULE + stored(self, 0) + configs(self.filters.plugins())
    }

    /// What it adds to a route that it applies to.
    pub fn cost_on(&self, route: &Route) -> Cost {
        let backends = route.destination.aliases().count().max(1);
        let links = 1 + self.filters.iter().count() + self.filters.plugins().len();
        let per_backend = CHAIN_LINK * links + probes_of(&self.filters);
        per_backend * backends + rendered(&self.filters) * route.hosts.len().max(backends)
    }
}

impl Closure {
    /// On the hosts that it names, or on one if it names none.
    pub fn cost(&self) -> Cost {
        let hosts = self.hosts().map_or(&[][..], |closed| &closed.hosts);
        self.cost_per_host() * hosts.len().max(1)
            + long_names(hosts)
            + compiled_patterns(&self.matcher)
    }

    pub fn cost_per_host(&self) -> Cost {
        Cost::RULE + matching(&self.matcher)
    }
}

impl Script {
    pub fn cost(&self) -> Cost {
        Cost::of_script(&self.source)
    }
}

impl Cost {
    pub fn of_script(source: &str) -> Self {
        Self::RULE + SCRIPT_BYTE * source.len()
    }

    pub fn of_probes(check: &HealthCheck, endpoints: usize) -> Self {
        let per_thousand_seconds = 1_000_000_u64.div_ceil(check.interval_ms.max(1));
        Self::of_thousandths(PROBE_EACH_SECOND.rules() * per_thousand_seconds) * endpoints
    }
}

/// Of its stored form, beyond that of a plain rule and `paid_bytes`.
fn stored(value: &impl Serialize, paid_bytes: usize) -> Cost {
    let bytes = to_json(value).len();
    Cost::of_bytes(bytes.saturating_sub(PLAIN_STORED_BYTES + paid_bytes))
}

fn written_bytes(hosts: &[Host]) -> usize {
    let punctuation = r#""","#.len();
    hosts.iter().map(|it| it.as_str().len() + punctuation).sum()
}

fn long_names(hosts: &[Host]) -> Cost {
    let excess = |host: &Host| host.as_str().len().saturating_sub(PLAIN_HOST_BYTES);
    hosts.iter().map(|host| NAME_BYTE * excess(host)).sum()
}

impl Matcher {
    /// What a proxy needs for its patterns on one host.
    pub fn pattern_cost_per_host(&self) -> Cost {
        self.patterns().map(Pattern::cost_per_host).sum()
    }
}

/// Our own engine compiles a pattern once for all hosts.
fn compiled_patterns(matcher: &Matcher) -> Cost {
    matcher.patterns().map(Pattern::cost).sum()
}

/// What a proxy needs for it on one host, beyond a plain match.
fn matching(matcher: &Matcher) -> Cost {
    let Matcher {
        path,
        methods,
        priority: _,
        conditions,
    } = matcher;
    let method_bytes: usize = methods.iter().map(|method| method.len() + 1).sum();
    let cost = long_prefix(&path.prefix)
        + QUERY_BYTE * method_bytes.saturating_sub(PLAIN_METHOD_BYTES)
        + of_conditions(conditions);
    // With CORS, which an Upstream may bring, the match is repeated for the methods' preflights.
    if methods.is_empty() { cost } else { cost * 2 }
}

fn long_prefix(prefix: &PathPrefix) -> Cost {
    let text = prefix.as_str();
    let reserved = text.matches(|c| RESERVED_IN_PREFIX.contains(c)).count();
    NAME_BYTE * text.len().saturating_sub(PLAIN_PREFIX_BYTES)
        + SEGMENT * prefix.segments().count().saturating_sub(PLAIN_SEGMENTS)
        + RESERVED_CHARACTER * reserved
}

fn of_conditions(conditions: &Conditions) -> Cost {
    let Conditions {
        headers,
        path_regex,
        query,
    } = conditions;
    let mut cost = Cost::ZERO;
    if let Some(pattern) = path_regex {
        cost += CONDITION + pattern.cost_per_host();
    }
    for header in headers {
        let name = CONDITION + HEADER_BYTE * header.name.len();
        cost += match &header.value {
            ValueMatch::NotEmpty => name,
            ValueMatch::Regex(pattern) => name + pattern.cost_per_host(),
            ValueMatch::OneOf(values) => {
                let each = values.iter().map(|value| name + MATCHED_BYTE * value.len());
                each.sum()
            }
        };
    }
    for parameter in query {
        cost += CONDITION + QUERY_BYTE * (parameter.name.len() + parameter.value.len());
    }
    cost
}

/// Of the filters that a proxy applies itself. The agent keeps the others once for all hosts.
fn rendered(filters: &Filters) -> Cost {
    let of_filter = |filter: &Filter| match filter {
        Filter::RequestHeaders(changes) | Filter::ResponseHeaders(changes) => changes
            .iter()
            .map(|(name, value)| header(name, value.as_deref().unwrap_or_default()))
            .sum(),
        Filter::AppendRequestHeaders(lines) | Filter::AppendResponseHeaders(lines) => {
            lines.iter().map(|(name, value)| header(name, value)).sum()
        }
        Filter::Cors(cors) => of_cors(cors),
        _ => Cost::ZERO,
    };
    filters.iter().map(of_filter).sum()
}

fn header(name: &str, value: &str) -> Cost {
    HEADER + HEADER_BYTE * (name.len() + value.len())
}

fn of_cors(cors: &Cors) -> Cost {
    let origins = cors.origins.iter();
    let names = cors.methods.iter().chain(&cors.headers).chain(&cors.expose);
    CORS + origins.map(|it| HEADER + MATCHED_BYTE * it.len()).sum()
        + names.map(|name| HEADER_BYTE * name.len()).sum()
}

fn balancing(backend: &Backend) -> Cost {
    ENDPOINT * backend.endpoints.len().saturating_sub(1)
}

/// A Service counts as one endpoint, as its pods are not in the table.
fn probes(backend: &Backend) -> Cost {
    match &backend.health_check {
        Some(check) => Cost::of_probes(check, backend.endpoints.len().max(1)),
        None => Cost::ZERO,
    }
}

/// For one backend.
fn probes_of(filters: &Filters) -> Cost {
    let check = super::find_filter!(filters, HealthCheck);
    check
        .map(|check| Cost::of_probes(check, 1))
        .unwrap_or_default()
}

fn configs<'a>(bindings: impl IntoIterator<Item = &'a Binding>) -> Cost {
    bindings.into_iter().map(|it| config(&it.config)).sum()
}

/// Beyond its text.
fn config(value: &Value) -> Cost {
    match value {
        Value::Array(items) => CONFIG_VALUE + items.iter().map(config).sum(),
        Value::Object(fields) if !fields.is_empty() => {
            CONFIG_OBJECT + fields.values().map(config).sum()
        }
        _ => CONFIG_VALUE,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn route(hosts: usize, matcher: Value) -> Route {
        let hosts: Vec<_> = (0..hosts).map(|n| format!("h{n}.example.com")).collect();
        let stored = json!({"hosts": hosts, "match": matcher, "destination": {"alias": "web"}});
        serde_json::from_value(stored).unwrap()
    }

    fn checked_upstream(endpoints: u16, interval_ms: u64) -> Entry {
        let endpoint = |port| json!({"host": "10.0.0.1", "port": port, "weight": 1});
        let backend = json!({
            "endpoints": Vec::from_iter((1..=endpoints).map(endpoint)),
            "healthCheck": {"path": "/", "intervalMs": interval_ms},
        });
        serde_json::from_value(json!({"upstream": {"alias": "web", "backend": backend}})).unwrap()
    }

    #[test]
    fn a_plain_rule_costs_one_on_each_host() {
        let matcher = json!({"path": {"prefix": "/api/v1/orders"}, "methods": ["GET", "POST"]});
        for hosts in [1, 64] {
            assert_eq!(route(hosts, matcher.clone()).cost(), Cost::RULE * hosts);
        }
    }

    #[test]
    fn one_route_of_many_large_patterns_on_many_hosts_is_past_the_default_limit() {
        let header =
            |n| json!({"name": format!("X-{n}"), "value": {"regex": "[a-z]{1000}".repeat(3)}});
        let conditions = json!({"headers": Vec::from_iter((0..16).map(header))});
        let route = route(
            64,
            json!({"path": {"prefix": ""}, "conditions": conditions}),
        );
        assert!(route.cost().rules() > 10_000, "{}", route.cost());
    }

    #[test]
    fn probes_cost_by_their_rate() {
        assert_eq!(checked_upstream(1, 10_000).cost(), Cost::of_rules(2));
        assert_eq!(checked_upstream(1, 100).cost(), Cost::of_rules(101));
        assert!(checked_upstream(64, 100).cost().rules() > 6400);
    }

    #[test]
    fn a_route_set_pays_for_its_upstreams_headers_on_each_host() {
        let set = |value: String| {
            let policy = json!({"responseHeaders": {"X-A": value}});
            let upstream = json!({"alias": "web", "backend": {}, "policy": policy});
            let routes = [route(50, json!({"path": {"prefix": ""}}))];
            let set = json!({"routes": routes, "upstreams": [upstream]});
            serde_json::from_value::<RouteSet>(set).unwrap().cost()
        };
        assert!(set("a".repeat(4000)) > set(String::new()) + Cost::RULE * 100);
    }
}
