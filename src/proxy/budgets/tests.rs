use super::*;
use crate::model::{Entry, GlobalSettings, Kind, ObjectKey, Table};

const LIMIT: usize = 1000 * REQUEST;
const REQUEST: usize = 1024;

/// `team-0` to `team-9` are children of `team`.
fn table(max_concurrent_requests: Option<u32>) -> Table {
    let child = |number| {
        let key = ObjectKey::new(Kind::Tenant, "", &format!("team-{number}"));
        (key, Entry::Parent("team".into()))
    };
    let settings = GlobalSettings {
        max_concurrent_requests,
        ..GlobalSettings::default()
    };
    Table::new(settings, (0..10).map(child).collect())
}

/// Each namespace asks in turn, until all are refused.
fn fill(budgets: &Budgets, table: &Table, namespaces: &[&str]) -> Vec<Vec<Ticket>> {
    let mut held: Vec<Vec<Ticket>> = namespaces.iter().map(|_| Vec::new()).collect();
    for _ in 0..LIMIT / REQUEST {
        for (namespace, held) in namespaces.iter().zip(&mut held) {
            held.extend(
                budgets
                    .tenant(table, &(*namespace).into())
                    .admit_request(REQUEST),
            );
        }
    }
    held
}

#[test]
fn a_lone_tenant_gets_most_of_the_memory_and_leaves_room_for_a_quiet_one() {
    let budgets = Budgets::new(LIMIT);
    let table = table(None);
    let busy = fill(&budgets, &table, &["team-0"]);
    assert!((850..870).contains(&busy[0].len()), "{}", busy[0].len());
    for quiet in ["team-1", "team", "other"] {
        assert!(fill(&budgets, &table, &[quiet])[0].len() > 20, "{quiet}");
    }
    drop(busy);
    assert_eq!(budgets.held_bytes(), 0);
}

#[test]
fn more_namespaces_buy_a_tenant_no_more() {
    let budgets = Budgets::new(LIMIT);
    let table = table(None);
    let team = ["team-0", "team-1", "team-2", "team-3", "team-4", "team-5"];
    let mut first = fill(&budgets, &table, &[&team[..], &["other"]].concat());
    // As requests end, their places go to whoever is under its share.
    for _ in 0..500 {
        let ended: Vec<_> = first.iter_mut().map(Vec::pop).collect();
        drop(ended);
        for _ in 0..10 {
            for (namespace, held) in team.iter().chain(&["other"]).zip(&mut first) {
                held.extend(
                    budgets
                        .tenant(&table, &(*namespace).into())
                        .admit_request(REQUEST),
                );
            }
        }
    }
    let of_other = first.pop().unwrap().len();
    let of_team: usize = first.iter().map(Vec::len).sum();
    assert!(of_team * 5 < of_other * 6, "{of_team} against {of_other}");
    assert!(budgets.held_bytes() <= LIMIT);
}

#[test]
fn the_default_limit_on_requests_holds_for_a_whole_tree() {
    let budgets = Budgets::new(LIMIT);
    let held = fill(&budgets, &table(Some(6)), &["team-0", "team-1", "other"]);
    assert_eq!(held.iter().map(Vec::len).collect::<Vec<_>>(), [3, 3, 6]);
}

#[test]
fn mirrored_copies_and_retries_are_bounded_for_a_namespace_and_its_tree() {
    let budgets = Budgets::new(LIMIT);
    let table = table(None);
    let tenants =
        ["team-0", "team-1", "team-2", "other"].map(|it| budgets.tenant(&table, &it.into()));
    let copies = tenants
        .each_ref()
        .map(|it| Vec::from_iter((0..1000).flat_map(|_| it.admit_copy(0))));
    assert_eq!(copies.each_ref().map(Vec::len), [256, 256, 0, 256]);
    let retries = |tenant: &Tenant| (0..1000).filter(|_| tenant.may_retry()).count();
    assert_eq!(tenants.each_ref().map(retries), [100, 100, 0, 100]);
    (0..40).for_each(|_| tenants[3].earn_retry());
    assert_eq!(retries(&tenants[3]), 20);
}
