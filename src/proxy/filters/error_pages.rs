//! Puts a route's pages in place of error responses.

use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, header, request::Parts};

use super::weighted::weighted_items;
use crate::model::{
    ErrorPage, HOPS_HEADER, PageService, PageSource, Resolver, STATUS_PLACEHOLDER, Table,
};
use crate::plugin::FailureLog;
use crate::plugin::outbound::{self, Outbound};
use crate::proxy::budgets::{Reservation, Tenant};
use crate::proxy::direct;

const MAX_PAGE_BYTES: usize = 256 * 1024;
/// They describe the body that is replaced.
const OF_THE_BODY: [HeaderName; 9] = [
    header::ACCEPT_RANGES,
    header::CONTENT_DISPOSITION,
    header::CONTENT_ENCODING,
    header::CONTENT_LANGUAGE,
    header::CONTENT_LENGTH,
    header::CONTENT_TYPE,
    header::ETAG,
    header::LAST_MODIFIED,
    header::TRAILER,
];

pub struct ErrorPages {
    outbound: Outbound,
    failure_log: FailureLog,
}

/// Who has made a response.
#[derive(Clone, Copy, PartialEq)]
pub enum Author {
    Gateway,
    Backend,
}

/// A request that has ended in an error.
pub struct Failed<'a> {
    pub table: &'a Table,
    pub asked: &'a Parts,
    /// That of its route, if it has one.
    pub namespace: Option<&'a str>,
}

struct Page {
    content_type: Option<HeaderValue>,
    body: Bytes,
}

/// A Service's page, with the memory that it holds.
struct Fetched {
    body: Vec<u8>,
    _memory: Reservation,
}

impl AsRef<[u8]> for Fetched {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

/// Of the pages for this error, the first of those whose type the client likes best.
pub fn choose<'a>(
    pages: &'a [ErrorPage],
    status: u16,
    author: Author,
    asked: &HeaderMap,
) -> Option<&'a ErrorPage> {
    if pages.is_empty() || direct::is_grpc(asked) {
        return None;
    }
    let fitting = pages.iter().filter(|page| {
        page.statuses.contains(&status) && (page.from_backend || author == Author::Gateway)
    });
    let liked =
        fitting.filter_map(|page| Some((liking(page.content_type.as_deref(), asked)?, page)));
    liked
        .min_by(|(a, _), (b, _)| {
            b.weight
                .total_cmp(&a.weight)
                .then(b.precision.cmp(&a.precision))
        })
        .map(|(_, page)| page)
}

struct Liking {
    weight: f32,
    /// How closely the client has named the type.
    precision: usize,
}

/// `None` if the client does not accept the type.
fn liking(content_type: Option<&str>, asked: &HeaderMap) -> Option<Liking> {
    let parsed = content_type.and_then(|text| text.parse::<mime::Mime>().ok());
    let Some(parsed) = parsed.filter(|_| asked.contains_key(header::ACCEPT)) else {
        return Some(Liking {
            weight: 1.0,
            precision: 0,
        });
    };
    let ranges = [
        "*/*".to_owned(),
        format!("{}/*", parsed.type_()),
        parsed.essence_str().to_owned(),
    ];
    let named = weighted_items(asked, header::ACCEPT).filter_map(|item| {
        let precision = ranges.iter().position(|range| *range == item.name)?;
        Some(Liking {
            weight: item.weight,
            precision,
        })
    });
    named
        .max_by_key(|liking| liking.precision)
        .filter(|liking| liking.weight > 0.0)
}

impl ErrorPages {
    pub fn new(resolver: Arc<dyn Resolver>) -> Self {
        Self {
            outbound: Outbound::new(resolver),
            failure_log: FailureLog::default(),
        }
    }

    /// The response keeps its status and its other headers. It stays whole if the page cannot be had.
    /// `tenant_of` gives who pays for a Service's page.
    pub async fn replace(
        &self,
        page: &ErrorPage,
        failed: Failed<'_>,
        tenant_of: impl FnOnce(&PageService) -> Tenant,
        mut response: Response<Body>,
    ) -> Response<Body> {
        let own_type = page
            .content_type
            .as_ref()
            .and_then(|text| HeaderValue::from_bytes(text.as_bytes()).ok());
        let page = match &page.source {
            PageSource::Body(body) => Page {
                content_type: own_type,
                body: body.clone().into(),
            },
            PageSource::Service { found: None, .. } => return response,
            PageSource::Service {
                found: Some(service),
                path,
            } => {
                let status = response.status();
                let url = format!(
                    "http://{}{}",
                    service.address,
                    path.replace(STATUS_PLACEHOLDER, status.as_str())
                );
                let headers = describe(&failed, status);
                match self
                    .fetch(failed.table, service, &url, headers, tenant_of(service))
                    .await
                {
                    Ok(page) => Page {
                        content_type: page.content_type.or(own_type),
                        ..page
                    },
                    Err(cause) => {
                        if self
                            .failure_log
                            .allows(&failed.table.tenant_id(&service.namespace))
                        {
                            tracing::warn!(
                                service = &*service.address,
                                cause,
                                "an error page cannot be had"
                            );
                        }
                        return response;
                    }
                }
            }
        };
        let headers = response.headers_mut();
        for name in OF_THE_BODY {
            headers.remove(name);
        }
        headers.extend(page.content_type.map(|value| (header::CONTENT_TYPE, value)));
        response.map(|_| page.body.into())
    }

    async fn fetch(
        &self,
        table: &Table,
        service: &PageService,
        url: &str,
        headers: HeaderMap,
        tenant: Tenant,
    ) -> Result<Page, String> {
        let memory = tenant
            .reserve(MAX_PAGE_BYTES)
            .map_err(|error| error.to_string())?;
        let status = headers.get("x-code").cloned();
        let request =
            self.outbound
                .request(&table.gateway, &service.namespace, Method::GET, url)?;
        let (head, body) = outbound::send(request.headers(headers), MAX_PAGE_BYTES)
            .await?
            .into_parts();
        // Services that are made for this answer with the status that they are asked about.
        if !head.status.is_success() && status.is_none_or(|asked| asked != head.status.as_str()) {
            return Err(format!("it answered {}", head.status));
        }
        Ok(Page {
            content_type: head.headers.get(header::CONTENT_TYPE).cloned(),
            body: Bytes::from_owner(Fetched {
                body,
                _memory: memory,
            }),
        })
    }
}

/// What a Service is told, under the names that ingress-nginx uses. It gets no credential or query.
fn describe(failed: &Failed<'_>, status: http::StatusCode) -> HeaderMap {
    let asked = failed.asked;
    let sent = |name: &str| asked.headers.get(name).cloned();
    let text = |text: &str| HeaderValue::from_str(text).ok();
    let facts = [
        ("accept", sent("accept")),
        ("accept-language", sent("accept-language")),
        ("x-code", text(status.as_str())),
        ("x-format", sent("accept")),
        ("x-forwarded-host", sent("x-forwarded-host")),
        ("x-namespace", failed.namespace.and_then(text)),
        ("x-original-uri", text(asked.uri.path())),
        ("x-request-id", sent("x-request-id")),
        // The Service may lead back to this route.
        ("x-pointsman-hops", sent(HOPS_HEADER)),
    ];
    facts
        .into_iter()
        .filter_map(|(name, value)| Some((HeaderName::from_static(name), value?)))
        .collect()
}
