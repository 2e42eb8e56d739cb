//! A team's limits.

use maud::{Markup, html};

use super::layout::table;
use super::request::PageRequest;
use crate::operator::server::api::quotas::{self, QuotaFilter};
use crate::operator::server::failure::Failure;
use crate::operator::store::Window;

/// Empty unless the caller is limited to a tenant.
pub async fn card(request: &PageRequest) -> Result<Markup, Failure> {
    let Some(namespace) = request.caller.key.tenant.clone() else {
        return Ok(html! {});
    };
    let mut call = request.call(
        &[],
        QuotaFilter {
            namespace: Some(namespace),
        },
        1,
    );
    call.window = Window {
        offset: 0,
        limit: 1,
    };
    let number =
        |value: Option<u64>, otherwise: &str| value.map_or(otherwise.into(), |it| it.to_string());
    Ok(html! {
        @for quota in quotas::list(call).await?.data {
            @let rows = html! {
                @for limit in &quota.limits {
                    tr {
                        td { code { (limit.name) } @if limit.shared { span.dim { " shared" } } }
                        td.tight { (number(limit.used, "–")) }
                        td.tight { (number(limit.max, "none")) }
                    }
                }
            };
            section.card #quota { h2 { "Limits of " (quota.namespace) } (table("ranking", &["Limit", "Used", "Max"], rows)) }
        }
    })
}
