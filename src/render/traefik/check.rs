//! Calls to the agent.

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock},
};

use super::config::{Middleware, Router};
use super::{ANY, Builder, TREE, child, priority};
use crate::model::{Forward, MANAGED_HEADERS, Name, Refusal};
use crate::render::tree::{self, Node};
use crate::render::{Pod, wire};

/// Traefik replaces the request's headers that match this with the agent's.
static REPLACED_HEADERS: LazyLock<String> = LazyLock::new(|| format!("^{}", none_of(&MANAGED_HEADERS)));

impl Builder<'_> {
    pub fn check(&mut self, pod: &Pod, id: &str) -> [Name; 2] {
        self.ask(pod, &format!("check-{id}"), &format!("{}{id}", wire::CHECK_PATH))
    }

    pub fn egress(&mut self, pod: &Pod, roots: &[Name], targets: &BTreeMap<String, Arc<Forward>>) {
        let middlewares = self.ask(pod, "egress", wire::EGRESS_PATH).into();
        let mut open = vec![self.add("egress", Router { middlewares, ..child(roots, ANY, priority::MATCH) })];
        let keyed: Vec<_> = targets.iter().map(|(id, forward)| (id.as_str(), (id, &**forward))).collect();
        self.targets(&tree::nest(&keyed, TREE), &open.clone(), &mut open);
        let unknown = self.refuse(child(&open, ANY, priority::DEFAULT), Refusal::Unavailable);
        self.add("egress-unknown", unknown);
    }

    fn targets(&mut self, nodes: &[Node<'_, (&String, &Forward)>], parents: &[Name], open: &mut Vec<Name>) {
        for node in nodes {
            match node {
                Node::Leaf((id, forward)) => {
                    let router = child(parents, format!("Header(`{}`, `{id}`)", wire::TARGET), priority::MATCH);
                    let strips = [forward.target.strip.as_str()];
                    let router = self.send(router, &forward.target, &strips, [(wire::TARGET.into(), None)].into());
                    self.add(format!("target_{id}"), router);
                }
                Node::Group { start, children } => {
                    let rule = format!("HeaderRegexp(`{}`, `{}`)", wire::TARGET, start.pattern());
                    let group = self.add(format!("targets_{start}"), child(parents, rule, priority::MATCH));
                    self.targets(children, std::slice::from_ref(&group), open);
                    open.push(group);
                }
            }
        }
    }

    /// The secret goes in a header, since Traefik logs the address. The answer lacks it, which takes it off again.
    fn ask(&mut self, pod: &Pod, name: &str, path: &str) -> [Name; 2] {
        let secret = || Middleware::set_request_header(wire::SECRET, &pod.secret);
        let ask = || Middleware::ForwardAuth {
            address: format!("http://{}{path}", pod.check),
            auth_response_headers_regex: &REPLACED_HEADERS,
            // The entry point and the root router have already dropped what a client may not say.
            trust_forward_header: true,
            preserve_location_header: true,
            max_response_body_size: 1 << 20,
        };
        [self.middleware("secret", secret), self.middleware(name, ask)]
    }
}

/// A pattern for the start of any text but these sorted words. Go's expressions have no look-ahead.
fn none_of(words: &[&str]) -> String {
    let longer: Vec<_> = words.iter().filter_map(|word| word.split_at_checked(1)).collect();
    if longer.is_empty() {
        return ".".into();
    }
    let groups: Vec<_> = longer.chunk_by(|a, b| a.0 == b.0).collect();
    let mut options: Vec<String> = (groups.iter())
        .map(|group| format!("{}{}", group[0].0, none_of(&group.iter().map(|(_, rest)| *rest).collect::<Vec<_>>())))
        .collect();
    // Sorted, so a hyphen comes first, where it stands for itself.
    options.push(format!("[^{}]", groups.iter().map(|group| group[0].0).collect::<String>()));
    if longer.len() == words.len() {
        options.push("$".into());
    }
    format!("(?:{})", options.join("|"))
}
