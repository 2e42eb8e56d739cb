//! Balancing over resolved endpoints that change with no reload, since a reload closes Caddy's connections.
//!
//! Caddy's dynamic upstreams cache only 100 names and ask DNS under one lock. So the agent keeps a small file for each
//! backend instead, which Caddy reads for each request, and which stays when the agent is gone. It has one word for each
//! resolved endpoint:
//!
//! ```text
//! #0;#1;#20;#21;=0@10.0.0.1:80,0@10.0.0.2:80
//! ```
//!
//! A request draws four random hex digits, and goes to the resolved endpoint that has a prefix of them between `#` and `;`. After
//! `=` come that resolved endpoint and those to try while dials fail, each after the number of its endpoint's transport.

use std::{collections::BTreeMap, fmt::Write, path::PathBuf};

use serde::Serialize;

use super::Builder;
use super::backend::{host_of, proxy};
use super::config::{
    ErrorRoutes, Handler, HeaderOps, HeaderReplacement, Mapping, Match, Route, Test,
};
use super::reverse_proxy::{TransportTls, Upstream};
use crate::model::{Backend, Refusal, ResolvedEndpoint, dial_order, fingerprint};
use crate::render::Sidecar;

/// Only a header can be searched for text that is not known beforehand.
const SCRATCH: &str = "X-Pointsman-Members";
const TO_DIAL: &str = "{http.vars.members}";
const DIGITS: u32 = 4;
/// The lightest resolved endpoint gets this many draws, if the digits allow. Fewer make a shorter file, and rounding shows more.
const LEAST_DRAWS: u128 = 16;
/// Caddy reads at most 1 MiB of a file.
const MAX_MEMBERS: usize = 3000;

/// All that differs between endpoints, but for the address.
#[derive(Clone, PartialEq, Serialize)]
struct Transport {
    host: String,
    server_name: Option<String>,
    http2: bool,
}

/// The distinct transports, and the number of each endpoint's.
fn transports(backend: &Backend) -> (Vec<Transport>, Vec<usize>) {
    let mut distinct = Vec::new();
    let numbers = backend.endpoints.iter().map(|endpoint| {
        let server_name = endpoint.tls.then(|| endpoint.server_name().to_owned());
        let transport = Transport {
            host: host_of(endpoint),
            server_name,
            http2: backend.speaks_http2(endpoint),
        };
        distinct
            .iter()
            .position(|known| *known == transport)
            .unwrap_or_else(|| {
                distinct.push(transport);
                distinct.len() - 1
            })
    });
    let numbers = numbers.collect();
    (distinct, numbers)
}

pub fn resolved_endpoints_path(sidecar: &Sidecar, backend: &Backend) -> PathBuf {
    let namespace = backend
        .endpoints
        .first()
        .and_then(|endpoint| endpoint.namespace.as_ref());
    sidecar
        .resolved_endpoints_dir()
        .join(fingerprint(&(backend, namespace)))
}

/// Gives the text of that file.
pub(super) fn resolved_endpoints_placeholder(sidecar: &Sidecar, backend: &Backend) -> String {
    format!(
        "{{file.{}}}",
        resolved_endpoints_path(sidecar, backend).display()
    )
}

/// Whether one handler can dial the resolved endpoints of both.
pub(super) fn dial_alike(a: &Backend, b: &Backend) -> bool {
    a.connection == b.connection && transports(a).0 == transports(b).0
}

pub fn resolved_endpoints_file(
    backend: &Backend,
    resolved_endpoints: &[ResolvedEndpoint],
) -> String {
    // Until the config that hands such a backend to the agent is loaded, Caddy must not look its names up itself.
    if ResolvedEndpoint::any_needs_lookup(resolved_endpoints) {
        return String::new();
    }
    let stride = resolved_endpoints.len().div_ceil(MAX_MEMBERS).max(1);
    let chosen = || resolved_endpoints.iter().enumerate().step_by(stride);
    let total: u128 = chosen()
        .map(|(_, resolved_endpoint)| u128::from(resolved_endpoint.weight))
        .sum();
    let lightest = chosen()
        .map(|(_, resolved_endpoint)| u128::from(resolved_endpoint.weight))
        .min()
        .unwrap_or(1);
    let digits = (2..DIGITS)
        .find(|digits| 16_u128.pow(*digits) * lightest >= LEAST_DRAWS * total)
        .unwrap_or(DIGITS);
    let (_, transport_of) = transports(backend);

    let mut text = String::new();
    let mut next_draw = 0;
    let mut weight_so_far = 0;
    for (place, resolved_endpoint) in chosen() {
        weight_so_far += u128::from(resolved_endpoint.weight);
        let end = (weight_so_far * 16_u128.pow(digits) + total / 2) / total;
        while next_draw < end {
            let fits = |free: &u32| {
                next_draw % 16_u128.pow(*free) == 0 && next_draw + 16_u128.pow(*free) <= end
            };
            let free = (1..digits).rev().find(fits).unwrap_or(0);
            let _ = write!(
                text,
                "#{:01$x};",
                next_draw >> (4 * free),
                (digits - free) as usize
            );
            next_draw += 16_u128.pow(free);
        }
        let order = dial_order(resolved_endpoints, place)
            .map(|next| format!("{}@{}", transport_of[next.endpoint], next.address));
        let _ = write!(text, "={} ", order.collect::<Vec<_>>().join(","));
    }
    text
}

impl Builder<'_> {
    /// `resolved_endpoints` is a placeholder for the text of the backend's file.
    pub fn balance(&mut self, resolved_endpoints: String, backend: &Backend) -> [Handler; 3] {
        let (transports, _) = transports(backend);
        let name = format!("dial_{}", fingerprint(&(&transports, backend.connection)));
        [
            Handler::on_request(HeaderOps::set([(SCRATCH, resolved_endpoints)])),
            self.invoke("draw", |_| draw()),
            self.invoke(name.clone(), |builder| {
                builder.dial(name, transports, backend)
            }),
        ]
    }

    /// Takes the first of the resolved endpoints that are left to try, and calls itself if the dial fails.
    fn dial(&mut self, name: String, transports: Vec<Transport>, backend: &Backend) -> Route {
        let by_transport = transports
            .into_iter()
            .enumerate()
            .map(|(number, transport)| {
                let Transport {
                    host,
                    server_name,
                    http2,
                } = transport;
                let tls = server_name.map(|name| TransportTls {
                    server_name: Some(name),
                    ..TransportTls::default()
                });
                let mut proxy = proxy(host, http2, tls, backend.connection);
                proxy.upstreams = vec![Upstream {
                    dial: "{http.regexp.1}".into(),
                }];
                Route {
                    when: vec![Test::Pattern(TO_DIAL, format!("^{number}@([^,]+),?(.*)")).into()],
                    handle: vec![
                        Handler::set_var("members", "{http.regexp.2}"),
                        Handler::ReverseProxy(proxy.into()),
                    ],
                }
            });
        let routes = by_transport
            .chain([Route::always(self.refuse(Refusal::NoReadyEndpoints))])
            .collect();
        let may_go_on = Match(vec![
            Test::Pattern(
                "{http.error.message}",
                "^(dial |tls: failed to verify)".into(),
            ),
            Test::Not(vec![Test::Equals(TO_DIAL.into(), String::new()).into()]),
        ]);
        let give_up = Handler::rethrow();
        let errors = ErrorRoutes {
            routes: vec![
                Route::when([may_go_on], Handler::Invoke { name }),
                Route::always(give_up),
            ],
        };
        Route::always(Handler::Subroute {
            routes,
            errors: Some(errors),
        })
    }
}

/// Marks the prefix that was drawn, and keeps the resolved endpoints that follow the mark.
fn draw() -> Route {
    let marks = (1..=DIGITS).map(|group| HeaderReplacement {
        search: format!("#{{http.regexp.{group}}};"),
        replace: "!",
    });
    let marked = Mapping::Pattern {
        input_regexp: r"![^=]*=(\S+)",
        outputs: ["${1}"],
    };
    Route {
        when: vec![Test::Pattern("{http.request.uuid}", "^((((.).).).)".into()).into()],
        handle: vec![
            Handler::on_request(HeaderOps {
                replace: BTreeMap::from([(SCRATCH, marks.collect())]),
                ..HeaderOps::default()
            }),
            Handler::Map {
                source: "{http.request.header.X-Pointsman-Members}",
                destinations: ["{drawn}"],
                mappings: vec![marked],
            },
            Handler::set_var("members", "{drawn}"),
            Handler::on_request(HeaderOps::delete([SCRATCH])),
        ],
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Endpoint;

    /// How many of all draws go to each endpoint, given each one's weight and number of pods.
    fn shares(endpoints: &[(u32, usize)]) -> Vec<usize> {
        let endpoint = |&(weight, _): &(u32, usize)| {
            serde_json::from_value::<Endpoint>(
                serde_json::json!({"host": "a", "port": 1, "weight": weight}),
            )
            .unwrap()
        };
        let backend = Backend {
            endpoints: endpoints.iter().map(endpoint).collect(),
            ..Backend::default()
        };
        let pods = |(number, (_, pods)): (usize, &(u32, usize))| {
            (0..*pods)
                .map(|pod| format!("[2001:db8:1111:2222:3333:4444:5555:{pod:x}]:{number}").into())
                .collect()
        };
        let file = resolved_endpoints_file(
            &backend,
            &backend.resolved_endpoints(endpoints.iter().enumerate().map(pods)),
        );
        assert!(file.len() < 1 << 20);
        let mut shares = vec![0; endpoints.len()];
        let mut next = 0;
        for (prefixes, order) in file
            .split_whitespace()
            .map(|word| word.split_once('=').unwrap())
        {
            let number: usize = order
                .split(',')
                .next()
                .unwrap()
                .rsplit(':')
                .next()
                .unwrap()
                .parse()
                .unwrap();
            for prefix in prefixes.split_terminator(';').map(|prefix| &prefix[1..]) {
                let width = 1 << (4 * (4 - prefix.len()));
                assert_eq!(
                    usize::from_str_radix(prefix, 16).unwrap() * width,
                    next,
                    "a gap or an overlap"
                );
                next += width;
                shares[number] += width;
            }
        }
        shares
    }

    #[test]
    fn every_draw_has_one_resolved_endpoint_and_weights_hold_whatever_the_pod_counts() {
        assert_eq!(shares(&[(1, 1)]), [65536]);
        assert_eq!(shares(&[(1, 0)]), [0]);
        assert_eq!(shares(&[(1, 7), (5, 0), (3, 1)]), [16384, 0, 49152]);
        assert_eq!(shares(&[(99, 2), (1, 300)]), [64881, 655]);
        assert_eq!(shares(&[(1, 3000)]), [65536]);
        assert_eq!(shares(&[(1, 5000), (1, 5000)]), [32768, 32768]);
    }
}
