//! What every request passes before it is matched.

use super::builder::{ANY, Builder, child, priority};
use super::config::{self, Headers, Middleware, Router, RouterTls};
use super::startup::{self, Entrance};
use crate::model::{
    DROPPED_HEADERS, HOPS_HEADER, Host, MAX_HOPS, Name, PORT_HEADER, Refusal, Table,
};
use crate::render::wire;

/// Traefik matches on a path in which only reserved characters are still escaped.
const DOT_SEGMENT: &str = r"PathRegexp(`(/|%2F|\\)\.\.?(/|%2F|\\|;|%3B|$)`)";

/// Go encodes a path anew if it has a character that needs an escape, and its `%2F` then becomes a
/// slash. This is matched against the path as it was sent.
const LOSES_ESCAPED_SLASH: &str =
    r##"^.*(?:%2F.*[^!-~]|[^!-~].*%2F|%2F.*[#"<>\\^`{|}]|[#"<>\\^`{|}].*%2F).*$"##;

pub(super) fn options_name(host: &Host) -> String {
    format!("clients-{}", crate::model::fingerprint(host))
}

impl Builder<'_> {
    /// The routers that an entry point's requests pass first, by the ends of their names. The last that matches wins.
    pub(super) fn roots(
        &mut self,
        Entrance { name, tls, port }: &Entrance,
    ) -> Vec<(String, Router)> {
        let tls = *tls;
        let drop_headers = || Headers {
            custom_request_headers: DROPPED_HEADERS
                .map(|header| (header.into(), String::new()))
                .into(),
            custom_response_headers: [("Via".into(), String::new())].into(),
            cors: None,
        };
        let drop_headers = self.middleware("drop-headers", || {
            Middleware::Headers(drop_headers().into())
        });
        let say_port = port.map(|port| {
            self.middleware(&format!("say-{port}"), || {
                Middleware::set_request_headers([(PORT_HEADER, port.to_string())])
            })
        });
        let root = |rule: &str, priority: usize| Router {
            entry_points: Some([name.clone()]),
            middlewares: [drop_headers.clone()]
                .into_iter()
                .chain(say_port.clone())
                .collect(),
            tls: tls.then_some(RouterTls { options: None }),
            ..child(&[], rule, priority)
        };
        let mut roots = vec![(String::new(), root(ANY, priority::DEFAULT))];
        let (said, meant) = if tls {
            ("wss", "https")
        } else {
            ("ws", "http")
        };
        let corrections = [
            // Else Traefik asks for gzip, and unpacks whatever comes in it.
            (
                "identity",
                "!HeaderRegexp(`Accept-Encoding`, `.`)".to_owned(),
                ("Accept-Encoding", "identity"),
            ),
            // Traefik says ws or wss for a WebSocket, which apps take for another origin than their own.
            (
                meant,
                format!("Header(`X-Forwarded-Proto`, `{said}`)"),
                ("X-Forwarded-Proto", meant),
            ),
            (
                "no-upgrade",
                format!(
                    "HeaderRegexp(`Upgrade`, `{}`)",
                    wire::lists_any(&wire::HTTP_PROTOCOLS)
                ),
                ("Upgrade", ""),
            ),
        ];
        for (rank, (name, rule, (header, value))) in corrections.into_iter().enumerate() {
            let mut router = root(&rule, priority::DEFAULT + 1 + rank);
            let correct = || Middleware::set_request_headers([(header, value.into())]);
            router
                .middlewares
                .push(self.middleware(&format!("say-{name}"), correct));
            roots.push((format!("-say-{name}"), router));
        }
        roots
    }

    /// Only a root router can have TLS options. Traefik answers 421 to a request whose handshake had others.
    pub(super) fn ask_for_certificates(&mut self, hosts: &[&Host]) {
        let roots: Vec<_> = hosts
            .iter()
            .flat_map(|host| self.certified_roots(host))
            .collect();
        if !roots.is_empty() {
            let counted = self.count_hops("certified", roots);
            self.relaying.extend(counted);
        }
    }

    fn certified_roots(&mut self, host: &Host) -> Vec<Name> {
        let mut names = Vec::new();
        let secure = startup::public_entry_points(self.frontend)
            .into_iter()
            .filter(|entrance| entrance.tls);
        let roots: Vec<_> = secure.flat_map(|entrance| self.roots(&entrance)).collect();
        for (number, (_, mut router)) in roots.into_iter().enumerate() {
            router.rule = format!("Host({}) && {}", config::quoted(host.as_str()), router.rule);
            router.priority += priority::FIRST;
            router.tls = Some(RouterTls {
                options: Some(options_name(host)),
            });
            router
                .middlewares
                .push(
                    self.middleware("pass-certificate", || Middleware::PassTlsClientCert {
                        pem: true,
                    }),
                );
            names.push(self.add(format!("certified_{host}_{number}"), router));
        }
        names
    }

    /// Gives the routers that all requests of `roots` go on to, unless they are in a loop.
    fn count_hops(&mut self, name: &str, roots: Vec<Name>) -> Vec<Name> {
        let has = |hops: u8| format!("Header(`{HOPS_HEADER}`, `{hops}`)");
        let looped = self.refuse(
            child(&roots, has(MAX_HOPS), priority::MATCH + 1),
            Refusal::LoopDetected,
        );
        self.add(format!("{name}-loop"), looped);
        let keep_escapes =
            self.middleware("refuse-lost-escapes", || Middleware::ReplacePathRegex {
                regex: LOSES_ESCAPED_SLASH,
                // Traefik answers 400 to a replacement that is not clean.
                replacement: "/../".into(),
            });
        let mut counted = Vec::new();
        for hops in 0..MAX_HOPS {
            let mut router = match hops {
                0 => child(&roots, ANY, priority::DEFAULT),
                _ => child(&roots, has(hops), priority::MATCH),
            };
            let next = (hops + 1).to_string();
            let set = self.middleware(&format!("hop-{next}"), || {
                Middleware::set_request_headers([(HOPS_HEADER, next.clone())])
            });
            router.middlewares = vec![set, keep_escapes.clone()];
            counted.push(self.add(format!("{name}-hop-{next}"), router));
        }
        counted
    }

    /// The root routers of some entry points, and what every request passes first.
    pub(super) fn normalize(
        &mut self,
        name: &str,
        entrances: &[Entrance],
        table: &Table,
    ) -> Vec<Name> {
        let mut roots = Vec::new();
        for entrance in entrances {
            for (end, router) in self.roots(entrance) {
                roots.push(self.add(format!("on-{}{end}", entrance.name), router));
            }
        }
        let (rule, refusal) = if table.gateway.unpublished {
            (ANY, Refusal::Unpublished)
        } else {
            (DOT_SEGMENT, Refusal::InvalidPath)
        };
        let guard = self.refuse(child(&roots, rule, priority::FIRST), refusal);
        self.add(format!("{name}-guard"), guard);
        self.count_hops(name, roots)
    }
}
