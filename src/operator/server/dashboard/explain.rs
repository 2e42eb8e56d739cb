//! The page that explains a request.

use maud::{Markup, html};

use super::layout::{badge, linked};
use super::request::{PageRequest, Shown};
use crate::offline::report::{Explanation, Summary};
use crate::operator::server::api::routing::{self, Question};
use crate::operator::server::caller::Caller;

pub async fn page(request: PageRequest) -> Shown {
    let [url, method, headers, caller, gateway, draft] =
        ["url", "method", "headers", "as", "gateway", "draft"].map(|name| request.parameter(name));
    let form = html! {
        form.bar {
            input name="method" size="7" value=(method.as_deref().unwrap_or("GET")) aria-label="Method";
            input.wide name="url" value=[&url] placeholder="https://example.com/path" aria-label="URL" required autofocus;
            input name="as" value=[&caller] placeholder="Namespace, for egress" aria-label="The calling namespace, for egress";
            input name="gateway" value=[&gateway] placeholder="Gateway: namespace/name" aria-label="The Gateway that gets the request";
            textarea name="headers" rows="2" placeholder="Header: value, one a line" aria-label="Headers of the request" { (headers.as_deref().unwrap_or_default()) }
            label { input type="checkbox" name="draft" checked[draft.is_some()]; " In the draft" }
            button.primary { "Explain" }
        }
    };
    let is_draft = draft.is_some();
    let answer = match url {
        Some(url) => {
            let question = Question {
                url,
                method,
                headers,
                caller,
                gateway,
                draft: is_draft,
            };
            Some(routing::explain(request.call(&[], question, 1)).await)
        }
        None => None,
    };
    let content = html! {
        (form)
        @match answer {
            Some(Ok(answer)) => (explanation(&request.caller, &answer.data.0, is_draft)),
            Some(Err(failure)) => p.notice.bad role="alert" { (failure.message) },
            None => p.dim { "Shows which object serves a request, what the backend gets, and why other routes lose. No request is sent." },
        }
    };
    request.page("/explain", "Explain a request", content)
}

fn explanation(caller: &Caller, found: &Explanation, is_draft: bool) -> Markup {
    let tone = if found.action == "reject" {
        "bad"
    } else {
        "good"
    };
    html! {
        section.card #answer {
            h2 {
                (badge(tone, found.action))
                @if is_draft { (badge("warn", "in the draft")) }
                span { @if let Some(status) = found.status { (status) " " } (linked(caller, &found.message)) }
            }
            dl {
                @if let Some(target) = &found.target { dt { "Target" } dd { code { (target) } } }
                @for row in Summary::of(found).rows {
                    dt.label { (row.label) }
                    dd { (linked(caller, &row.text)) }
                }
            }
        }
    }
}
