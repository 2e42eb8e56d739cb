//! Checked values and the engine-neutral routing table. Nothing here knows a CRD type.

mod across_kinds;
mod action;
mod allow_from;
mod applied_policies;
mod assignment;
mod auto_rollback;
mod balancing;
mod closed;
mod closed_rules;
mod closure;
mod conditions;
mod cost;
mod credential_use;
mod dependencies;
mod destination;
mod displacement;
mod egress;
mod emulation;
mod endpoint;
mod engine;
mod entry;
mod entry_cost;
mod error_page;
mod fault;
mod filter;
mod gathered;
mod headers;
mod host;
mod kept_headers;
mod key;
mod kind;
mod listener;
mod listener_virtual_hosts;
mod lookup;
mod matcher;
mod named_guards;
mod origins;
mod overlap;
mod overreach;
mod owned_domain;
mod ownership;
mod path;
mod pattern;
mod policy;
mod policy_index;
mod port;
mod port_use;
mod precedence;
mod prefix_index;
mod refusal;
mod reply;
mod request;
mod resolve;
mod resolver;
mod rewrite;
mod route;
mod route_rules;
mod route_traits;
mod rule;
mod secret_values;
mod series;
mod server_verifier;
mod sharing;
mod sign_in;
mod sign_in_paths;
mod ssl_passthrough;
mod stored;
mod stream_policies;
mod streams;
mod table;
mod table_domains;
mod table_hosts;
mod table_listeners;
mod table_secrets;
mod table_streams;
mod takers;
mod tenant_id;
mod tls;
mod traefik_kind;
mod traffic_policy;
mod verified_domain;
mod virtual_host;
mod virtual_hosts;
pub mod x509;
pub mod yaml;

pub use action::{
    Action, BoundLimit, BoundPlugin, FilterChain, Forward, Mirror, PathReplacement, PathRewrite,
    Reply, ReplyKind, Weighted,
};
pub use allow_from::AllowFrom;
pub use applied_policies::AppliedPolicies;
pub use assignment::{Assignments, ResolvedEndpoint, dial_order};
pub use balancing::{CircuitBreaker, Concurrency, HashKey, LoadBalancer};
pub use closure::{ClosedHosts, ClosedPlace, Closure, Precision};
pub use conditions::{Conditions, HeaderMatch, QueryMatch, ValueMatch};
pub use cost::Cost;
pub use credential_use::CredentialUse;
pub use destination::DestinationRules;
pub use emulation::*;
pub use endpoint::{
    Backend, Balance, Connection, DEFAULT_IDLE_TIMEOUT_MS, Endpoint, HealthCheck, UpstreamUrl,
};
pub use engine::{Engine, ProxyKind};
pub use entry::{Entry, RouteSet, Script, Upstream};
pub use error_page::{ErrorPage, PageService, PageSource, STATUS_PLACEHOLDER};
pub use fault::Fault;
pub(crate) use filter::find_filter;
pub use filter::{
    Affinity, Filter, FilterKind, Filters, MirrorRef, ProxyProtocol, Retry, Rewrite, SameSite,
};
pub use headers::*;
pub use host::{GATEWAY_DOMAIN, Host, bare_host};
pub use kept_headers::{KeptHeaders, poses_as};
pub use key::{Name, ObjectKey, SecretName, differing};
pub use kind::Kind;
pub use listener::{
    ClientValidation, ClientValidations, Listener, ListenerId, Listeners, PORT_HEADER, Placement,
    StreamMode,
};
pub use lookup::{Decision, HEALTH_HOSTS, HEALTH_PATH, Outcome};
pub use matcher::{Details, Matcher, Mismatch, RequestHead, is_preflight};
pub use origins::Origins;
pub use overreach::Overreach;
pub use ownership::{Domain, DomainIndex, Ownership, TenantTree};
pub use path::{ACME_CHALLENGE_PATH, BasePath, PathMatch, PathPrefix, RESERVED_IN_PREFIX};
pub use pattern::Pattern;
pub use policy::*;
pub use policy_index::PolicyIndex;
pub use port::{MAX_GATEWAY_PORTS, PortId, Transport};
pub use port_use::{GatewayPorts, PortUse};
pub use precedence::Precedence;
pub use refusal::{HTML, HTML_UTF8, PROBLEM_JSON, Refusal};
pub use reply::{FixedResponse, Location, Redirect, RedirectPath};
pub use request::{EGRESS_ROOT, Peer, Request, RequestTarget};
pub use resolver::{Origin, Resolver, Unreachable};
pub use rewrite::PathTemplate;
pub use route::{BackendRef, Destination, Protocols, Route};
pub use route_traits::Layer;
pub use rule::{ProtocolException, Rule};
pub use secret_values::SecretValues;
pub use series::{BackendName, Series};
pub use server_verifier::ServerVerifier;
pub use sharing::{Clash, Inherited};
pub use sign_in::{STATE_SEPARATOR, SignIn, SignInStep};
pub use streams::{StreamDecision, StreamPlace, StreamRule, Streams};
pub use table::{GlobalSettings, MAX_DEPTH, Table, TableId};
pub use takers::EgressTaker;
pub use tenant_id::TenantId;
pub use tls::{BackendTls, CA_KEY, ClientCa, TlsVersion};
pub use traefik_kind::TraefikKind;
pub use traffic_policy::{AutoRollback, Policy, PolicyLinks, PolicyTarget};
pub use verified_domain::VerifiedDomain;
pub use virtual_host::VirtualHost;

/// The first 80 bits of the SHA-256 of `bytes`, in hex: short enough for names, too long to collide on purpose with
/// someone else's value.
pub fn digest(bytes: &[u8]) -> String {
    hex::encode(&ring::digest::digest(&ring::digest::SHA256, bytes).as_ref()[..10])
}

/// A stable name for a value, from its JSON form.
pub fn fingerprint(value: &impl serde::Serialize) -> String {
    digest(&to_json(value))
}

/// The JSON of one of this crate's own types. They have string keys only, so writing them cannot fail.
pub fn to_json(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("a type with string keys serialises")
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
