//! What all pages share. maud escapes every value that is put into one.

use axum::response::IntoResponse;
use maud::{Markup, html};

use super::document::document;
use super::request::{PageRequest, Shown};
use crate::model::ObjectKey;
use crate::operator::lifecycle::PublishMode;
use crate::operator::server::api::objects::{Health, Named};
use crate::operator::server::api::{operation::Meta, revisions::Lifecycle};
use crate::operator::server::caller::Caller;

const SECTIONS: [(&str, &str); 7] = [
    ("/", "Hosts"),
    ("/traffic", "Traffic"),
    ("/objects", "Objects"),
    ("/explain", "Explain"),
    ("/domains", "Domains"),
    ("/revisions", "Revisions"),
    ("/tasks", "Tasks"),
];

impl PageRequest {
    /// `section` is the path of the tab that the page lies under.
    pub fn page(&self, section: &str, title: &str, content: Markup) -> Shown {
        let key = &self.caller.key;
        let lifecycle = Lifecycle::known(&self.caller);
        let top = html! {
            nav aria-label="Sections" {
                @for (path, name) in SECTIONS { a href=(path) aria-current=[(path == section).then_some("page")] { (name) } }
            }
            span.who {
                (key.name) " · " (format!("{:?}", key.role).to_lowercase())
                @if let Some(tenant) = &key.tenant { " of " (tenant) }
            }
            (self.form("/sign-out", &[], html! { button { "Sign out" } }))
        };
        let content = html! {
            @if lifecycle.unpublished {
                p.notice.bad role="status" { "Unpublished: the gateway answers 503 to everything. " a href="/draft" { "See the draft" } }
            } @else if lifecycle.held {
                p.notice.warn role="status" { "Held at revision " (lifecycle.live) ". Changes wait in the draft. " a href="/draft" { "See the draft" } }
            } @else if lifecycle.mode == PublishMode::Manual {
                p.notice role="status" { "Publishing is manual. Revision " (lifecycle.live) " is live. " a href="/draft" { "See the draft" } }
            }
            h1 { (title) }
            (content)
        };
        Ok(document(title, top, content).into_response())
    }

    pub fn form(&self, action: &str, fields: &[(&str, &str)], controls: Markup) -> Markup {
        html! {
            form.inline method="post" action=(action) {
                input type="hidden" name="csrf" value=(self.session.form_token());
                @for (name, value) in fields { input type="hidden" name=(name) value=(value); }
                (controls)
            }
        }
    }

    pub fn search(&self, hint: &str, more: Markup) -> Markup {
        html! {
            form.bar role="search" {
                input.wide type="search" name="q" value=[self.parameter("q")] placeholder=(hint) aria-label=(hint);
                (more)
                button { "Search" }
            }
        }
    }

    /// Says which part of a list this is, and links to the parts around it.
    pub fn pager(&self, meta: Meta, noun: &str) -> Markup {
        let total = meta.total.unwrap_or_default();
        let limit = meta.limit.unwrap_or_default() as usize;
        let offset = meta.offset.unwrap_or_default() as usize;
        let link = |offset: usize| {
            let pairs =
                url::form_urlencoded::parse(self.uri.query().unwrap_or_default().as_bytes());
            let mut query = url::form_urlencoded::Serializer::new(String::new());
            query
                .extend_pairs(pairs.filter(|(name, _)| name != "offset"))
                .append_pair("offset", &offset.to_string());
            format!("?{}", query.finish())
        };
        html! {
            nav.pager aria-label="Pages" {
                @if offset > 0 { a rel="prev" href=(link(offset.saturating_sub(limit))) { "Previous" } }
                @if offset >= total { span { "No " (noun) "." } }
                @else { span { (offset + 1) " to " (total.min(offset + limit)) " of " (total) " " (noun) } }
                @if offset + limit < total { a rel="next" href=(link(offset + limit)) { "Next" } }
            }
        }
    }
}

pub fn table(class: &str, headings: &[&str], rows: Markup) -> Markup {
    html! { table class=(class) { thead { tr { @for heading in headings { th scope="col" { (heading) } } } } tbody { (rows) } } }
}

/// `tone` is good, warn or bad. The word says it too, for those who do not see colours.
pub fn badge(tone: &str, word: &str) -> Markup {
    html! { span.badge.(tone) { (word) } }
}

pub fn health(health: &Health) -> Markup {
    if let Some(why) = health.disabled.as_ref().filter(|_| health.ready) {
        return html! { (badge("warn", "Disabled")) p.dim { (why) } };
    }
    let tone = match (health.ready, health.stalled) {
        (true, _) => "good",
        (_, true) => "bad",
        _ => "warn",
    };
    html! { (badge(tone, &health.reason)) @if !health.message.is_empty() { p.dim { (health.message) } } }
}

pub fn object(
    Named {
        kind,
        namespace,
        name,
    }: &Named,
) -> Markup {
    html! { span.dim { (kind) " " } a href={ "/objects/" (kind) "/" (namespace) "/" (name) } { (namespace) "/" (name) } }
}

/// The text, with a link for each `Kind namespace/name` that the caller may open.
pub fn linked(caller: &Caller, text: &str) -> Markup {
    let words: Vec<_> = text.split(' ').collect();
    let named = |at: usize| {
        let kind = words[at.checked_sub(1)?].parse().ok()?;
        let written = words[at].trim_end_matches([',', ':', '.']);
        let (namespace, name) = written.split_once('/')?;
        let key = ObjectKey::new(kind, namespace, name);
        let is_known = caller.scope.has(namespace) && caller.view.observed.contains_key(&key);
        is_known.then_some((kind, written))
    };
    html! {
        @for (at, word) in words.iter().enumerate() {
            @if at > 0 { " " }
            @match named(at) {
                Some((kind, name)) => { a href={ "/objects/" (kind) "/" (name) } { (name) } (word[name.len()..]) },
                None => (word),
            }
        }
    }
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
