//! Both proxies scan routes in order, so many names are nested by their first characters.

use std::fmt;

use super::quote_regex;
use crate::model::{Host, Table, VirtualHost};

/// What a level costs, against one more step of a scan, depends on the engine.
#[derive(Clone, Copy)]
pub struct Shape {
    /// This many names are not nested.
    pub scan_up_to: usize,
    /// At least 2. Past it, a group takes several of the characters that tell the names apart.
    pub most_groups: usize,
}

pub enum Node<'a, T> {
    Group {
        start: Start<'a>,
        children: Vec<Node<'a, T>>,
    },
    Leaf(T),
}

/// The names that begin with `shared` and go on with one of `next`. No two groups of a tree display alike.
pub struct Start<'a> {
    pub shared: &'a str,
    pub next: String,
}

impl fmt::Display for Start<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { shared, next } = self;
        if next.len() == 1 {
            write!(f, "{shared}{next}")
        } else {
            write!(f, "{shared}[{next}]")
        }
    }
}

impl Start<'_> {
    /// A regular expression for the lower-case names in the group. A first `*` is a wildcard host's label.
    pub fn pattern(&self) -> String {
        let (label, shared) = self
            .shared
            .strip_prefix('*')
            .map_or(("", self.shared), |rest| ("[^.]*", rest));
        // A hyphen sorts first, and so makes no range.
        let next = if self.next.len() == 1 {
            quote_regex(&self.next)
        } else {
            format!("[{}]", self.next)
        };
        format!("^{label}{}{next}", quote_regex(shared))
    }
}

/// `items` are sorted by their keys, which are distinct and ASCII.
pub fn nest<'a, T: Copy>(items: &[(&'a str, T)], shape: Shape) -> Vec<Node<'a, T>> {
    let leaves = |items: &[(&str, T)]| {
        items
            .iter()
            .map(|(_, item)| Node::Leaf(*item))
            .collect::<Vec<_>>()
    };
    let (first, last) = match items {
        [(first, _), .., (last, _)] if items.len() > shape.scan_up_to => (*first, *last),
        _ => return leaves(items),
    };
    let shared = &first[..first
        .bytes()
        .zip(last.bytes())
        .take_while(|(a, b)| a == b)
        .count()];
    let (ended, longer) = items.split_at(usize::from(first == shared));
    let next_of = |(key, _): &(&str, T)| char::from(key.as_bytes()[shared.len()]);
    let runs: Vec<_> = longer.chunk_by(|a, b| next_of(a) == next_of(b)).collect();
    let node = |runs: &[&[(&'a str, T)]]| match runs {
        [[(_, only)]] => Node::Leaf(*only),
        _ => Node::Group {
            start: Start {
                shared,
                next: runs.iter().map(|run| next_of(&run[0])).collect(),
            },
            children: nest(&runs.concat(), shape),
        },
    };
    leaves(ended)
        .into_iter()
        .chain(
            runs.chunks(runs.len().div_ceil(shape.most_groups))
                .map(node),
        )
        .collect()
}

pub type VirtualHostNode<'a> = Node<'a, (&'a Host, &'a VirtualHost)>;

pub struct VirtualHosts<'a> {
    pub exact: Vec<VirtualHostNode<'a>>,
    pub wildcards: Vec<VirtualHostNode<'a>>,
    /// Wildcards for any number of labels, longest first.
    pub any_depth: Vec<(&'a Host, &'a VirtualHost)>,
}

pub fn virtual_hosts(table: &Table, shape: Shape) -> VirtualHosts<'_> {
    let all = table
        .virtual_hosts()
        .iter()
        .map(|(host, virtual_host)| (host, &**virtual_host));
    let (mut any_depth, others): (Vec<_>, Vec<_>) =
        all.partition(|(_, virtual_host)| virtual_host.any_depth);
    any_depth.sort_by_key(|(host, _)| std::cmp::Reverse(host.as_str().len()));
    let keyed = others
        .into_iter()
        .map(|(host, virtual_host)| (host.as_str(), (host, virtual_host)));
    let (wildcards, exact): (Vec<_>, Vec<_>) = keyed.partition(|(_, (host, _))| host.is_wildcard());
    VirtualHosts {
        exact: nest(&exact, shape),
        wildcards: nest(&wildcards, shape),
        any_depth,
    }
}
