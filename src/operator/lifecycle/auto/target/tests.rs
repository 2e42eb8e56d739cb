use std::{collections::HashSet, sync::Arc};

use serde_json::json;

use super::{Breakage, Edits, Limits, Observation, Sample, ServedEdit, Target};
use crate::compiler::Object;
use crate::model::{Kind, ObjectKey};
use crate::operator::view::{Edit, EditId};

const OLD_CHECKSUM: &str = "old";

#[derive(Clone, Copy)]
enum Step {
    Healthy,
    Failing,
    /// Of the generation before this one.
    Edited(i64),
    /// With the annotation, or by a deletion, rollback or resume.
    EditedExempt,
    /// An edit that was written two rounds ago.
    SeenLate,
    Rollout,
    Uncounted,
    /// Failing, at a pod that does not have the edit yet.
    Behind,
}
use Step::*;

fn edits(generation: i64, is_undoable: bool) -> Edits {
    let key = ObjectKey::new(Kind::Route, "shop", "web");
    let object = |generation| Object::new(key.clone(), "uid", generation, 0, &json!({}));
    let edit = ServedEdit {
        object: key.clone(),
        time: None,
        before: Some(Arc::new(object(generation - 1))),
        undoable: is_undoable.then(|| EditId::of(&object(generation), &Edit::default())),
    };
    Edits {
        edits: vec![edit],
        seconds_ago: 0.0,
        revision_before: generation - 1,
        checksums_before: [OLD_CHECKSUM.into()].into(),
    }
}

/// After a healthy minute, each step is taken so many times.
fn run(steps: &[(Step, usize)]) -> Vec<Breakage> {
    let mut target = Target::new(Limits {
        window_seconds: 120.0,
        min_requests: 50,
        max_error_rate: 0.05,
    });
    let all = [(Healthy, 30)]
        .iter()
        .chain(steps)
        .flat_map(|&(step, times)| std::iter::repeat_n(step, times));
    let observe = |step| {
        let errors = if matches!(step, Failing | Behind) {
            40
        } else {
            0
        };
        target.observe(Observation {
            sample: Sample {
                seconds: 2.0,
                requests: 40,
                errors,
            },
            lacks_counts: matches!(step, Uncounted),
            has_rollout: matches!(step, Rollout),
            edits: match step {
                Edited(generation) => Some(edits(generation, true)),
                EditedExempt => Some(edits(9, false)),
                SeenLate => Some(Edits {
                    seconds_ago: 3.0,
                    ..edits(2, true)
                }),
                _ => None,
            },
            serving: &HashSet::from([if matches!(step, Behind | Edited(_)) {
                OLD_CHECKSUM
            } else {
                "new"
            }]),
        })
    };
    all.filter_map(observe).collect()
}

/// The generations that the rollbacks go back to.
fn restored(steps: &[(Step, usize)]) -> Vec<i64> {
    run(steps)
        .iter()
        .map(|found| found.edits[0].before.as_ref().unwrap().generation)
        .collect()
}

#[test]
fn a_breaking_edit_is_found_once_and_does_not_hide_the_next() {
    assert_eq!(restored(&[(Edited(2), 1), (Failing, 100)]), [1]);
    let twice = [
        (Edited(2), 1),
        (Failing, 9),
        (EditedExempt, 1),
        (Healthy, 5),
        (Edited(3), 1),
        (Failing, 8),
    ];
    assert_eq!(restored(&twice), [1, 2]);
}

#[test]
fn an_edit_is_left_alone_if_the_errors_may_have_another_cause() {
    let cases: [&[(Step, usize)]; 7] = [
        &[(Failing, 100)],
        &[(EditedExempt, 1), (Failing, 100)],
        &[(Rollout, 1), (Healthy, 2), (Edited(2), 1), (Failing, 100)],
        &[(Edited(2), 1), (Healthy, 2), (Rollout, 1), (Failing, 100)],
        &[(Edited(2), 1), (Failing, 3), (Uncounted, 1), (Failing, 100)],
        &[(Edited(2), 1), (Behind, 20), (Healthy, 100)],
        &[(Edited(2), 1), (Healthy, 61), (Failing, 100)],
    ];
    for (place, case) in cases.into_iter().enumerate() {
        assert_eq!(restored(case), [0; 0], "case {place}");
    }
}

#[test]
fn errors_that_come_before_the_operator_sees_the_edit_are_its_own() {
    assert_eq!(
        restored(&[(Failing, 1), (SeenLate, 1), (Failing, 100)]),
        [1]
    );
    assert_eq!(
        restored(&[(Failing, 2), (SeenLate, 1), (Failing, 100)]),
        [0; 0]
    );
}

#[test]
fn pods_that_change_after_the_errors_began_do_not_excuse_the_edit() {
    assert_eq!(
        restored(&[(Edited(2), 1), (Failing, 4), (Rollout, 1), (Failing, 100)]),
        [1]
    );
}

#[test]
fn of_edits_in_a_row_it_goes_back_to_the_last_that_worked() {
    assert_eq!(
        restored(&[(Edited(2), 1), (Healthy, 4), (Edited(3), 1), (Failing, 20)]),
        [2]
    );
    assert_eq!(
        restored(&[(Edited(2), 1), (Failing, 4), (Edited(3), 1), (Failing, 20)]),
        [1]
    );
    assert_eq!(
        restored(&[(Edited(2), 1), (Failing, 4), (Edited(3), 1), (Healthy, 100)]),
        [0; 0]
    );
}
