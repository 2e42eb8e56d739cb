//! One definition of each endpoint gives its route, its check of access and its part of the OpenAPI document.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, Path, Request};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use futures::{FutureExt, future::BoxFuture};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::operator::server::caller::{Access, Caller};
use crate::operator::server::failure::Failure;
use crate::operator::server::turns::Turns;
use crate::operator::store::Window;

const MAX_BODY_BYTES: usize = 64 * 1024;
const MAX_LIMIT: u32 = 1000;
const DEFAULT_LIMIT: u32 = 100;
pub const ROOT: &str = "/api/v1";

pub type ApiResult<T> = Result<Data<T>, Failure>;

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
pub struct Data<T> {
    pub data: T,
    pub meta: Meta,
}

/// Lists have all three fields.
#[derive(Clone, Copy, Default, Serialize, JsonSchema)]
pub struct Meta {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub total: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<u32>,
}

impl<T> From<T> for Data<T> {
    fn from(data: T) -> Self {
        Self {
            data,
            meta: Meta::default(),
        }
    }
}

impl<T> Data<Vec<T>> {
    pub fn page(data: Vec<T>, total: usize, Window { offset, limit }: Window) -> Self {
        Self {
            data,
            meta: Meta {
                total: Some(total),
                offset: Some(offset),
                limit: Some(limit),
            },
        }
    }

    /// Shows the items in `window`, and counts them all.
    pub fn cut<I>(
        items: impl Iterator<Item = I>,
        window: Window,
        show: impl FnMut(I) -> T,
    ) -> Self {
        let mut total = 0;
        let start = window.offset as usize;
        let shown = items.filter(|_| {
            total += 1;
            total > start && total - start <= window.limit as usize
        });
        Self::page(shown.map(show).collect(), total, window)
    }
}

/// Which part of a list to return.
#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
pub struct Paging {
    /// How many items to skip.
    pub offset: Option<u32>,
    /// How many to return, from 1 to 1000. The default is 100.
    pub limit: Option<u32>,
}

/// For an endpoint that takes nothing.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}

/// A request that may be carried out.
pub struct Call<I> {
    pub caller: Caller,
    /// The values of the path's parameters.
    pub path: Vec<String>,
    /// The query or, for POST and PUT, the body.
    pub input: I,
    pub window: Window,
}

impl<I> Call<I> {
    /// The path's first parameter.
    pub fn subject<T: std::str::FromStr>(&self, form: &str) -> Result<T, Failure> {
        let text = self.path.first().map_or("", String::as_str);
        text.parse()
            .map_err(|_| Failure::bad_request(format!("{text:?} in the path is not {form}")))
    }
}

type Handler = Arc<
    dyn Fn(Caller, Request, Shape) -> BoxFuture<'static, Result<Option<Response>, Failure>>
        + Send
        + Sync,
>;

#[derive(Clone, Copy)]
pub struct Shape {
    pub has_body: bool,
    pub max_body_bytes: usize,
    pub is_paged: bool,
    pub success: StatusCode,
}

#[derive(Clone)]
pub struct Operation {
    pub method: Method,
    pub path: &'static str,
    pub access: Access,
    pub summary: &'static str,
    pub shape: Shape,
    pub input: fn(&mut SchemaGenerator) -> Schema,
    pub output: fn(&mut SchemaGenerator) -> Schema,
    handler: Handler,
}

impl Operation {
    /// `route` is a method and a path, as in `GET /objects`.
    pub fn new<I, O, F>(
        route: &'static str,
        access: Access,
        summary: &'static str,
        handle: fn(Call<I>) -> F,
    ) -> Self
    where
        I: DeserializeOwned + JsonSchema + Send + 'static,
        O: Serialize + JsonSchema,
        F: Future<Output = ApiResult<O>> + Send + 'static,
    {
        let (method, path) = route.split_once(' ').unwrap_or_default();
        let method = method.parse().unwrap_or_default();
        let success = if method == Method::DELETE {
            StatusCode::NO_CONTENT
        } else {
            StatusCode::OK
        };
        let shape = Shape {
            has_body: matches!(method, Method::POST | Method::PUT),
            max_body_bytes: MAX_BODY_BYTES,
            is_paged: false,
            success,
        };
        let handler: Handler = Arc::new(move |caller, request, shape| {
            let answering = async move {
                let (path, window, raw) = take_apart(request, shape).await?;
                let answer = handle(Call {
                    caller,
                    path,
                    input: raw.typed()?,
                    window,
                })
                .await?;
                Ok((shape.success != StatusCode::NO_CONTENT).then(|| Json(answer).into_response()))
            };
            answering.boxed()
        });
        Self {
            method,
            path,
            access,
            summary,
            shape,
            input: I::json_schema,
            output: Data::<O>::json_schema,
            handler,
        }
    }

    pub fn paged(mut self) -> Self {
        self.shape.is_paged = true;
        self
    }

    pub fn with_max_body(mut self, bytes: usize) -> Self {
        self.shape.max_body_bytes = bytes;
        self
    }

    pub fn created(mut self) -> Self {
        self.shape.success = StatusCode::CREATED;
        self
    }

    pub async fn serve(&self, caller: Caller, request: Request) -> Result<Response, Failure> {
        static LARGE_BODIES: Turns = Turns::new();
        caller.require(self.access)?;
        // A tenant's waiting requests must not each hold a large body in memory.
        let _turn = match self.shape.max_body_bytes > MAX_BODY_BYTES {
            true => Some(LARGE_BODIES.take(caller.key.tenant.as_ref()).await),
            false => None,
        };
        let answer = (self.handler)(caller, request, self.shape).await?;
        Ok((self.shape.success, answer.unwrap_or_default()).into_response())
    }
}

enum Raw {
    Query(String),
    Body(Value),
}

impl Raw {
    fn typed<I: DeserializeOwned>(self) -> Result<I, Failure> {
        match self {
            Self::Query(query) => from_query(&query),
            Self::Body(body) => serde_path_to_error::deserialize(body).map_err(Failure::invalid),
        }
    }
}

pub fn from_query<I: DeserializeOwned>(query: &str) -> Result<I, Failure> {
    let pairs = serde_urlencoded::Deserializer::new(url::form_urlencoded::parse(query.as_bytes()));
    serde_path_to_error::deserialize(pairs)
        .map_err(|error| Failure::bad_request(format!("in the query: {error}")))
}

async fn take_apart(request: Request, shape: Shape) -> Result<(Vec<String>, Window, Raw), Failure> {
    let (mut parts, body) = request.into_parts();
    let path = Path::<Vec<String>>::from_request_parts(&mut parts, &()).await;
    let Path(path) = path.map_err(|rejection| Failure::bad_request(rejection.body_text()))?;
    let query = parts.uri.query().unwrap_or_default();
    let Paging { offset, limit } = if shape.is_paged {
        from_query(query)?
    } else {
        Paging::default()
    };
    let window = Window {
        offset: offset.unwrap_or_default(),
        limit: limit.unwrap_or(DEFAULT_LIMIT),
    };
    if !(1..=MAX_LIMIT).contains(&window.limit) {
        return Err(Failure::bad_request(format!(
            "limit is {}; use 1 to {MAX_LIMIT}",
            window.limit
        )));
    }
    if !shape.has_body {
        let is_paging = |pair: &&str| {
            shape.is_paged && matches!(pair.split('=').next(), Some("offset" | "limit"))
        };
        let rest: Vec<_> = query.split('&').filter(|pair| !is_paging(pair)).collect();
        return Ok((path, window, Raw::Query(rest.join("&"))));
    }
    from_query::<Nothing>(query)?;
    let too_large = |_| {
        Failure::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "body_too_large",
            format!("the body is over {} KiB", shape.max_body_bytes / 1024),
        )
    };
    let bytes = axum::body::to_bytes(body, shape.max_body_bytes)
        .await
        .map_err(too_large)?;
    let body = serde_json::from_slice(&bytes)
        .map_err(|error| Failure::bad_request(format!("the body is not a JSON object: {error}")))?;
    Ok((path, window, Raw::Body(Value::Object(body))))
}
