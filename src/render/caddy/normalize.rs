//! What every request passes first, so that Caddy reads it as Traefik does.

use super::Builder;
use super::config::{Handler, HeaderOps, Match, Route, Test};
use crate::model::DROPPED_HEADERS;
use crate::model::{HOPS_HEADER, MAX_HOPS, PORT_HEADER, Refusal, Table};
use crate::render::{ListenerPort, wire};

/// Go encodes a path anew if it has a character that needs an escape, and its `%2F` then becomes a
/// slash. This is matched against the path and query as they were sent.
const LOSES_ESCAPED_SLASH: &str =
    r##"^[^?]*(%2[fF][^?]*([^!-~]|[#"<>\\^`{|}])|([^!-~]|[#"<>\\^`{|}])[^?]*%2[fF])"##;

impl Builder<'_> {
    pub fn normalize(&mut self, table: &Table) -> Vec<Route> {
        let upgrading = || {
            let asks = Test::Pattern(
                "{http.request.header.Connection}",
                r"(?i)(^|,)\s*upgrade\s*(,|$)".into(),
            );
            Match(vec![
                Test::Headers(vec![("Upgrade", vec!["*".into()])]),
                asks,
            ])
        };
        let dot_segment = Test::Pattern("{http.request.uri.path}", r"[/\\]\.\.?([/\\;]|$)".into());
        let offers_http = Test::HeaderPatterns(vec![(
            "Upgrade".into(),
            wire::lists_any(&wire::HTTP_PROTOCOLS),
        )]);
        let mut routes = vec![
            Route {
                when: Vec::new(),
                handle: vec![
                    Handler::Headers {
                        request: Some(Box::new(HeaderOps::delete(DROPPED_HEADERS))),
                        response: Some(Box::new(HeaderOps::delete(["Server"]))),
                    },
                    Handler::on_response(HeaderOps::delete(["Via"])),
                ],
            },
            Route::when(
                [offers_http.into()],
                Handler::on_request(HeaderOps::delete(["Upgrade", "Http2-Settings"])),
            ),
            // Caddy drops the headers that `Connection` names last of all, even those that the gateway has set.
            Route::when(
                [Test::Not(vec![upgrading()]).into()],
                Handler::on_request(HeaderOps::delete(["Connection"])),
            ),
            Route::when(
                [Test::Headers(vec![("Connection", vec!["*".into()])]).into()],
                Handler::on_request(HeaderOps::set([("Connection", "Upgrade".into())])),
            ),
        ];
        routes.push(if table.gateway.unpublished {
            Route::always(self.refuse(Refusal::Unpublished))
        } else {
            let lost_escape = Test::Pattern("{http.request.orig_uri}", LOSES_ESCAPED_SLASH.into());
            Route::when(
                [dot_segment.into(), lost_escape.into()],
                self.refuse(Refusal::InvalidPath),
            )
        });

        routes.push(self.count_hops());
        routes
    }

    /// Most requests come with no count, and are spared the rest.
    fn count_hops(&mut self) -> Route {
        let has = |value: String| Match::from(Test::Headers(vec![(HOPS_HEADER, vec![value])]));
        let set = |hops: u8| Handler::on_request(HeaderOps::set([(HOPS_HEADER, hops.to_string())]));
        let mut routes = vec![Route::when(
            [has(MAX_HOPS.to_string())],
            self.refuse(Refusal::LoopDetected),
        )];
        // Downwards, so that a raised count matches no later route.
        routes.extend(
            (1..MAX_HOPS)
                .rev()
                .map(|hops| Route::when([has(hops.to_string())], set(hops + 1))),
        );
        let is_raised = Test::Headers(vec![(
            HOPS_HEADER,
            (2..=MAX_HOPS).map(|it| it.to_string()).collect(),
        )]);
        routes.push(Route::when(
            [Test::Not(vec![is_raised.into()]).into()],
            set(1),
        ));
        Route::always(Handler::subroute(routes))
    }

    /// On a Gateway: says which listener's port a request came to, and refuses one that came to none.
    pub fn name_ports(&mut self) -> Vec<Route> {
        let Some(listeners) = &self.frontend.listeners else {
            return Vec::new();
        };
        let came_to = |it: &ListenerPort| {
            Match::from(Test::Equals(
                "{http.request.local.port}".into(),
                it.address.port().to_string(),
            ))
        };
        let say = |it: &ListenerPort| {
            Handler::on_request(HeaderOps::set([(PORT_HEADER, it.port.to_string())]))
        };
        let stray = Test::Not(listeners.iter().map(came_to).collect());
        let named = listeners
            .iter()
            .map(|it| Route::when([came_to(it)], say(it)));
        named
            .chain([Route::when(
                [stray.into()],
                self.refuse(Refusal::RouteNotFound),
            )])
            .collect()
    }
}
