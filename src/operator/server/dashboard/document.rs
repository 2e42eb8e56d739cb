//! The HTML around every page.

use axum::response::Html;
use maud::{DOCTYPE, Markup, html};

pub fn document(title: &str, top: Markup, content: Markup) -> Html<String> {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Pointsman" }
                link rel="icon" href="/assets/icon.svg";
                link rel="stylesheet" href="/assets/style.css";
                script src="/assets/copy.js" defer {}
            }
            body {
                a.skip href="#main" { "Skip to the content" }
                header { span.brand { img src="/assets/icon.svg" alt="" width="22" height="22"; "Pointsman" } (top) }
                main #main tabindex="-1" { (content) }
            }
        }
    };
    Html(page.into_string())
}

/// A page for someone who is not signed in.
pub fn bare(title: &str, content: Markup) -> Html<String> {
    document(title, html! {}, html! { h1.narrow { (title) } (content) })
}
