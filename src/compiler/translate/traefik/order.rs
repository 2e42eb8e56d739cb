//! Where a Middleware's responses and changes stand among those of the Middlewares before it.

use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::model::{AskedFirst, Check, HeaderEdit, HeaderRule, Pattern, Return, Stage, Test};

/// A response that follows all that the plan has so far.
pub fn respond(plan: &mut Plan, mut response: Return) {
    if !plan.guards.is_empty() && !response.leads_to_https() {
        response.asked_first = AskedFirst::All;
    } else if !plan.guards.is_empty() {
        plan.lose_here(
            Loss::Detail,
            "plain HTTP is redirected before its guards are asked; put redirectScheme first",
        );
    }
    plan.emulation.returns.push(response);
}

/// How far a request has come when it meets the next Middleware.
pub fn stage(plan: &Plan) -> Stage {
    if !plan.guards.is_empty() || !plan.emulation.limits.is_empty() {
        Stage::Forwarded
    } else if plan.emulation.returns.is_empty() {
        Stage::Matched
    } else {
        Stage::Checked
    }
}

/// A response meets the Middlewares in reverse, so an earlier one's change wins.
pub fn change_response(plan: &mut Plan, from: Stage, mut when: Vec<Test>, edits: Vec<HeaderEdit>) {
    // Stages alone cannot tell this Middleware from one before it that responds to preflights.
    let is_after_preflights = |it: &Return| it.status == 200 && it.stage >= from;
    if plan.emulation.returns.iter().any(is_after_preflights)
        && let Ok(preflight) = Pattern::parse("OPTIONS <.+> <.+>")
    {
        let request = "$request_method <$http_origin> <$http_access_control_request_method>";
        when.push(Test::new(request, Check::Matches(preflight)).negated());
    }
    if !edits.is_empty() {
        plan.emulation.response_headers.insert(
            0,
            HeaderRule {
                when,
                from,
                ..HeaderRule::always(edits)
            },
        );
    }
}
