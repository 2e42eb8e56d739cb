//! Both proxies build every route anew at each reload, so rules that are treated alike share one.

use crate::model::{Forward, Rule};

/// Whether they make the same changes, apart from the prefix that they take off.
pub fn change_alike(a: &Forward, b: &Forward) -> bool {
    let ours = a.filters();
    let theirs = b.filters();
    a.path.add == b.path.add
        && ours.request_headers() == theirs.request_headers()
        && ours.response_headers() == theirs.response_headers()
        && ours.cors() == theirs.cors()
}

/// `rules` in groups, such that trying the groups in turn gives what trying the rules does.
pub fn group<'a>(
    rules: &[&'a Rule],
    may_join: impl Fn(&[&Rule], &Rule) -> bool,
) -> Vec<Vec<&'a Rule>> {
    let mut groups: Vec<Vec<&Rule>> = Vec::new();
    for &rule in rules {
        let mut place = None;
        for group in groups.iter_mut().rev() {
            if may_join(group, rule) {
                place = Some(group);
                break;
            }
            // It may move ahead only of rules that cannot match its requests.
            if group.iter().any(|member| overlap(path(member), path(rule))) {
                break;
            }
        }
        match place {
            Some(group) => group.push(rule),
            None => groups.push(vec![rule]),
        }
    }
    groups
}

fn overlap(earlier: &str, later: &str) -> bool {
    earlier.starts_with(later)
        || later
            .strip_prefix(earlier)
            .is_some_and(|rest| rest.starts_with('/'))
}

pub fn path(rule: &Rule) -> &str {
    rule.route.matcher.path.prefix.as_str()
}
