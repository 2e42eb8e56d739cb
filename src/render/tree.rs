//! Both proxies scan routes in order, so many names are nested by their first characters.

use super::quote_regex;
use crate::model::{Host, Site, Table};

/// Scanning this many costs less than another level.
pub const SCAN_UP_TO: usize = 48;

pub enum Node<'a, T> {
    /// Everything whose key starts with `prefix`.
    Group {
        prefix: &'a str,
        children: Vec<Node<'a, T>>,
    },
    Leaf(T),
}

/// `items` are sorted by their keys, which are distinct and ASCII.
pub fn nest<'a, T: Copy>(items: &[(&'a str, T)]) -> Vec<Node<'a, T>> {
    let [(first, _), .., (last, _)] = items else { return items.iter().map(|(_, item)| Node::Leaf(*item)).collect() };
    let shared = first.bytes().zip(last.bytes()).take_while(|(a, b)| a == b).count();
    let together = |a: &(&str, T), b: &(&str, T)| items.len() > SCAN_UP_TO && a.0.get(..=shared) == b.0.get(..=shared);
    let node = |chunk: &[(&'a str, T)]| match chunk[0].0.get(..=shared) {
        Some(prefix) if chunk.len() > 1 => Node::Group { prefix, children: nest(chunk) },
        _ => Node::Leaf(chunk[0].1),
    };
    items.chunk_by(together).map(node).collect()
}

pub type SiteNode<'a> = Node<'a, (&'a Host, &'a Site)>;

/// The exact hosts, and the wildcards.
pub fn sites(table: &Table) -> (Vec<SiteNode<'_>>, Vec<SiteNode<'_>>) {
    let keyed = table.sites().iter().map(|(host, site)| (host.as_str(), (host, &**site)));
    let (wildcards, exact): (Vec<_>, Vec<_>) = keyed.partition(|(_, (host, _))| host.is_wildcard());
    (nest(&exact), nest(&wildcards))
}

/// A regular expression for the lower-case hosts in a group.
pub fn host_pattern(prefix: &str) -> String {
    match prefix.strip_prefix('*') {
        Some(rest) => format!("^[^.]*{}", quote_regex(rest)),
        None => format!("^{}", quote_regex(prefix)),
    }
}
