//! What a route does as another controller did, in words.

use crate::model::{Controller, Emulation, fingerprint};

/// Values are left out, as one may be a key. A digest stands for them, so that an edit shows.
pub fn describe(emulation: &Emulation) -> String {
    let counted = |count: usize, what: &str| (count > 0).then(|| format!("{what} ({count})"));
    let if_on = |is_on: bool, what: &str| is_on.then(|| what.to_owned());
    let rules = emulation
        .request_headers
        .iter()
        .chain(&emulation.response_headers);
    let parts = [
        emulation.controller.map(|controller| match controller {
            Controller::Nginx(_) => "ingress-nginx's forwarding headers".into(),
            Controller::Traefik => "Traefik's forwarding headers".into(),
        }),
        if_on(
            emulation.client_certificates.is_some(),
            "the ssl-client headers",
        ),
        counted(emulation.returns.len(), "responses of its own"),
        counted(emulation.limits.len(), "limits in each pod"),
        counted(emulation.rewrites.len(), "rewrites"),
        counted(
            rules.map(|rule| rule.edits.len()).sum::<usize>() + emulation.substitutions.len(),
            "changes to headers",
        ),
        if_on(emulation.host.is_some(), "another Host"),
        if_on(emulation.measures_body, "a length for chunked bodies"),
        if_on(emulation.fallback.is_some(), "a fallback backend"),
        emulation
            .next_upstream
            .as_ref()
            .map(|next| format!("up to {} tries", next.tries)),
    ];
    let parts = Vec::from_iter(parts.into_iter().flatten());
    format!(
        "{} [{}]",
        if parts.is_empty() {
            "matched by the agent".into()
        } else {
            parts.join(", ")
        },
        &fingerprint(emulation)[..6]
    )
}
