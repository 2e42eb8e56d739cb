//! What every request passes first, so that Caddy reads it as Traefik does.

use super::Builder;
use super::config::{Handler, HeaderOps, Match, Replacement, Rewrite, Route, Test};
use crate::model::DROPPED_HEADERS;
use crate::model::{Refusal, Table};

impl Builder<'_> {
    pub fn normalize(&mut self, table: &Table) -> Vec<Route> {
        let upgrading = || {
            let asks = Test::Pattern("{http.request.header.Connection}", r"(?i)(^|,)\s*upgrade\s*(,|$)".into());
            Match(vec![Test::Headers(vec![("Upgrade", vec!["*".into()])]), asks])
        };
        let ambiguous = Test::Pattern("{http.request.uri.path}", r"//|[/\\]\.\.?([/\\;]|$)".into());
        let semicolon_in_query = Test::Pattern("{http.request.uri}", r"^[^?;]*\?.*;".into());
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
            // Caddy drops the headers that `Connection` names last of all, even those that the gateway has set.
            Route::when([Test::Not(vec![upgrading()]).into()], Handler::on_request(HeaderOps::delete(["Connection"]))),
            Route::when(
                [Test::Headers(vec![("Connection", vec!["*".into()])]).into()],
                Handler::on_request(HeaderOps::set([("Connection", "Upgrade".into())])),
            ),
        ];
        routes.push(if table.gateway.unpublished {
            Route::always(self.refuse(Refusal::Unpublished))
        } else {
            Route::when([ambiguous.into()], self.refuse(Refusal::InvalidPath))
        });
        // After the guard, because this rewrite also cleans the path.
        let escape = Rewrite::UriSubstring([Replacement { find: ";".into(), replace: "%3B".into() }]);
        routes.push(Route::when([semicolon_in_query.into()], Handler::Rewrite(escape)));
        routes
    }
}
