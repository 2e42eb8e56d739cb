//! Which pods a request is meant for: the chart's own, or a Gateway's.

use std::sync::Arc;

use super::Visible;
use crate::model::{ObjectKey, Request, Table};

/// The table as those pods serve it, and the request as their proxy sees it. Unless `gateway` says which, they are the
/// first that have a route for it.
pub fn scoped(
    table: &Arc<Table>,
    request: &Request,
    gateway: Option<&ObjectKey>,
    visible: Visible<'_>,
) -> Result<(Arc<Table>, Request), String> {
    let written = request
        .host
        .rsplit_once(':')
        .and_then(|(_, port)| port.parse().ok());
    let port: u16 = written.unwrap_or(if request.secure { 443 } else { 80 });
    let on = |gateway: &ObjectKey| {
        table
            .http_listeners(gateway)
            .find(|listener| listener.id.port == port && listener.secure == request.secure)?;
        let mut request = request.clone();
        request.note_listener(port);
        Some((table.served_by(Some(gateway)), request))
    };
    match gateway {
        Some(_) if request.caller.is_some() => {
            Err("a Gateway takes no egress calls; leave the Gateway out".into())
        }
        Some(gateway) => on(gateway).ok_or_else(|| {
            format!(
                "{gateway} has no {} listener on port {port}",
                if request.secure { "HTTPS" } else { "HTTP" }
            )
        }),
        None => {
            let own = (table.clone(), request.clone());
            if request.caller.is_some() {
                return Ok(own);
            }
            let gateways = table.gateways().into_iter().filter_map(on);
            // If no route matches, the first pods that have the host are chosen, so that their routes can say why.
            let distance = |(table, request): &(Arc<Table>, Request)| {
                let mut rules = table
                    .virtual_host_for(&request.host)
                    .into_iter()
                    .flat_map(|virtual_host| &virtual_host.rules);
                let is_taken = table
                    .decide(request)
                    .object
                    .is_some_and(|key| visible(&key.namespace));
                (!is_taken, !rules.any(|rule| visible(&rule.owner.namespace)))
            };
            Ok(std::iter::once(own.clone())
                .chain(gateways)
                .min_by_key(distance)
                .unwrap_or(own))
        }
    }
}
