//! What can still be read of a spec that is refused: enough to refuse the requests that its guards protect.

use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::compiler::validate::{
    Checked, CheckedPolicy, CheckedRoute, CheckedTarget, CheckedUpstream, list, strings,
};
use crate::model::{
    FilterKind, Host, Kind, Matcher, Name, ObjectKey, PathMatch, PathPrefix, Precision, Sharing,
};

const TARGET_KINDS: [Kind; 10] = [
    Kind::Gateway,
    Kind::ListenerSet,
    Kind::Route,
    Kind::ServiceDomainMapping,
    Kind::Ingress,
    Kind::HTTPRoute,
    Kind::GRPCRoute,
    Kind::TLSRoute,
    Kind::TCPRoute,
    Kind::UDPRoute,
];
/// Well over what a policy may have.
const MAX_TARGETS: usize = 256;

#[derive(Debug)]
pub struct Outline {
    /// `None` for an egress Route and an Upstream.
    pub hosts: Option<Vec<Host>>,
    pub gateway: Option<ObjectKey>,
    pub matcher: Matcher,
    pub precision: Precision,
    /// The aliases that a Route sends to, or an Upstream's own alias.
    pub aliases: Vec<Name>,
    /// The plugins' names, as written in `ref`.
    pub plugins: Vec<Name>,
    pub plugin_sharing: Sharing,
    /// It has a client CA or a query allowlist.
    pub has_other_guard: bool,
    /// Those of a policy.
    pub targets: Vec<CheckedTarget>,
}

impl Outline {
    pub fn of_route(checked: &CheckedRoute) -> Self {
        let route = &checked.route;
        Self {
            hosts: (!route.hosts.is_empty()).then(|| route.hosts.clone()),
            gateway: checked.gateway.as_deref().cloned(),
            matcher: route.matcher.clone(),
            precision: Precision::AsWritten,
            aliases: route.destination.aliases().cloned().collect(),
            plugins: route
                .filters
                .plugins()
                .iter()
                .map(|binding| binding.reference.clone())
                .collect(),
            plugin_sharing: route.filters.plugin_sharing(),
            has_other_guard: route.client_ca.is_some()
                || route.filters.has(FilterKind::QueryAllowlist),
            targets: Vec::new(),
        }
    }

    pub fn of_policy(checked: &CheckedPolicy) -> Self {
        let policy = &checked.policy;
        Self {
            hosts: None,
            gateway: None,
            matcher: Matcher::default(),
            precision: Precision::AsWritten,
            aliases: Vec::new(),
            plugins: policy
                .filters
                .plugins()
                .iter()
                .map(|binding| binding.reference.clone())
                .collect(),
            plugin_sharing: policy.sharing.max(policy.filters.plugin_sharing()),
            has_other_guard: false,
            targets: checked.targets.clone(),
        }
    }

    pub fn of_upstream(checked: &CheckedUpstream) -> Self {
        let upstream = &checked.upstream;
        let plugins = upstream.filters.plugins().iter();
        Self {
            hosts: None,
            gateway: None,
            matcher: Matcher::default(),
            precision: Precision::AsWritten,
            aliases: vec![upstream.alias.clone()],
            plugins: plugins.map(|binding| binding.reference.clone()).collect(),
            plugin_sharing: upstream.filters.guard_sharing().unwrap_or_default(),
            has_other_guard: false,
            targets: Vec::new(),
        }
    }

    /// `None` for a kind that has no guards, and for a Route that is disabled.
    pub fn read(key: &ObjectKey, spec: &Value) -> Option<Self> {
        let mut outline = Self {
            hosts: None,
            gateway: gateway(key, &spec["gateway"]),
            matcher: Matcher::default(),
            precision: Precision::AsWritten,
            aliases: Vec::new(),
            plugins: list(&spec["plugins"]["items"])
                .iter()
                .map(|item| name(&item["ref"]).unwrap_or_default())
                .collect(),
            plugin_sharing: sharing(&spec["plugins"]["sharing"]),
            has_other_guard: !spec["tls"]["clientCA"].is_null()
                || !spec["match"]["http"]["queryAllowlist"].is_null(),
            targets: Vec::new(),
        };
        match key.kind {
            Kind::Upstream => {
                outline.aliases = vec![name(&spec["alias"]).unwrap_or(key.name.clone())]
            }
            Kind::TrafficPolicy => outline.read_policy(spec),
            Kind::ServiceDomainMapping => outline.read_mapping(spec),
            Kind::Route if spec["enabled"] != false => outline.read_route(key, spec),
            _ => return None,
        }
        Some(outline)
    }

    /// A target of an unknown kind stands for each kind that it may have been meant as.
    fn read_policy(&mut self, spec: &Value) {
        self.plugin_sharing = self.plugin_sharing.max(sharing(&spec["sharing"]));
        // `plugins` is often written as the list itself, and `targetRefs` in the singular.
        self.plugins.extend(
            list(&spec["plugins"])
                .iter()
                .map(|item| name(&item["ref"]).unwrap_or_default()),
        );
        let listed = list(&spec["targetRefs"]).iter().take(MAX_TARGETS);
        for target in listed.chain([&spec["targetRefs"], &spec["targetRef"]]) {
            let Some(target_name) = name(&target["name"]) else {
                continue;
            };
            let written = target["kind"].as_str().unwrap_or_default().trim();
            let kinds: Vec<_> = match TARGET_KINDS
                .into_iter()
                .find(|kind| kind.as_str().eq_ignore_ascii_case(written))
            {
                Some(kind) => vec![Some(kind)],
                None if written.eq_ignore_ascii_case("Namespace") => vec![None],
                None => TARGET_KINDS.map(Some).into(),
            };
            self.targets
                .extend(kinds.into_iter().map(|kind| {
                    CheckedTarget {
                        kind,
                        name: target_name.clone(),
                        section: name(&target["sectionName"])
                            .filter(|_| kind.is_some_and(Kind::is_gateway_api)),
                    }
                }));
        }
    }

    fn read_mapping(&mut self, spec: &Value) {
        let domain = spec["domain"].as_str().and_then(host);
        let host = match spec["subdomain"]
            .as_str()
            .map(str::trim)
            .filter(|labels| !labels.is_empty())
        {
            Some(labels) => domain.and_then(|domain| host(&format!("{labels}.{domain}"))),
            None => domain,
        };
        self.hosts = Some(host.into_iter().collect());
        match PathPrefix::parse(spec["basePath"].as_str().unwrap_or("/")) {
            Ok(prefix) => self.matcher.path = PathMatch::below(prefix),
            Err(_) => self.widen_to(&spec["basePath"]),
        }
    }

    fn read_route(&mut self, key: &ObjectKey, spec: &Value) {
        if !spec["hosts"].is_null() {
            let mut hosts: Vec<_> = strings(&spec["hosts"])
                .chain(spec["hosts"].as_str())
                .filter_map(host)
                .collect();
            hosts.sort();
            hosts.dedup();
            self.hosts = Some(hosts);
        }
        let shares = list(&spec["split"]).iter().map(|share| &share["upstream"]);
        self.aliases = shares.chain([&spec["upstream"]]).filter_map(name).collect();

        let only_match =
            json!({"match": spec["match"], "priority": spec["priority"], "upstream": "any"});
        match (
            super::check(key, &only_match),
            spec["match"]["grpc"]["service"].as_str(),
        ) {
            (Ok(Checked::Route(checked)), _) => self.matcher = checked.route.matcher.clone(),
            (_, Some(service)) if spec["match"]["http"].is_null() => self.widen_to(&service.into()),
            _ => self.widen_to(&spec["match"]["http"]["pathPrefix"]),
        }
    }

    /// Takes the segments of `path` up to the first that cannot be read.
    fn widen_to(&mut self, path: &Value) {
        let written = path
            .as_str()
            .unwrap_or_default()
            .trim()
            .split(['?', '#'])
            .next()
            .unwrap_or_default();
        let mut readable = String::new();
        for segment in percent_decode_str(written)
            .decode_utf8_lossy()
            .split('/')
            .filter(|it| !it.is_empty())
        {
            readable.extend(["/", segment]);
            match PathPrefix::parse(&readable) {
                Ok(prefix) => self.matcher.path = PathMatch::below(prefix),
                Err(_) => break,
            }
        }
        self.precision = Precision::Widened;
    }
}

fn name(written: &Value) -> Option<Name> {
    let text = written.as_str()?.trim();
    (text.len() <= 253).then(|| text.into())
}

/// A host that is refused for its quotes, scheme, port or path still names one that requests can have.
fn host(written: &str) -> Option<Host> {
    let bare = written.rsplit("://").next()?.split(['/', ':']).next()?;
    Host::parse(bare.trim_matches(|c: char| !c.is_alphanumeric() && c != '*')).ok()
}

fn gateway(key: &ObjectKey, written: &Value) -> Option<ObjectKey> {
    let namespace = name(&written["namespace"]).unwrap_or(key.namespace.clone());
    Some(ObjectKey::new(
        Kind::Gateway,
        &namespace,
        &name(&written["name"])?,
    ))
}

/// One that cannot be read may have been meant to reach the furthest.
fn sharing(written: &Value) -> Sharing {
    match written.as_str() {
        None | Some("private") => Sharing::Private,
        Some("inherit") => Sharing::Inherit,
        Some(_) => Sharing::Enforce,
    }
}
