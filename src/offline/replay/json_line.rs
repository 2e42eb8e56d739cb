//! A line in JSON: Pointsman's, Traefik's, or that of a `log-format-upstream` of ingress-nginx.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::logged::{Choice, Logged, is_present};
use crate::model::{Kind, ObjectKey};

/// A field is read only when it is needed, and may be of any type until then.
type Field<'a> = Option<&'a RawValue>;

/// The fields of all three, so that a line is parsed once.
#[derive(Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
struct Fields<'a> {
    method: Field<'a>,
    host: Field<'a>,
    path: Field<'a>,
    status: Field<'a>,

    kind: Field<'a>,
    namespace: Field<'a>,
    name: Field<'a>,
    endpoint: Field<'a>,
    consumer: Field<'a>,

    #[serde(rename = "RequestMethod")]
    traefik_method: Field<'a>,
    #[serde(rename = "RequestHost")]
    traefik_host: Field<'a>,
    #[serde(rename = "RequestPath")]
    traefik_target: Field<'a>,
    #[serde(rename = "RequestScheme")]
    traefik_scheme: Field<'a>,
    #[serde(rename = "RouterName")]
    traefik_router: Field<'a>,
    #[serde(rename = "ServiceName")]
    traefik_service: Field<'a>,
    #[serde(rename = "OriginStatus")]
    traefik_origin_status: Field<'a>,
    #[serde(rename = "DownstreamStatus")]
    traefik_status: Field<'a>,

    // nginx's variables, and the names in the example of ingress-nginx's manual.
    request: Field<'a>,
    request_method: Field<'a>,
    request_uri: Field<'a>,
    uri: Field<'a>,
    args: Field<'a>,
    request_query: Field<'a>,
    http_host: Field<'a>,
    vhost: Field<'a>,
    scheme: Field<'a>,
    proxy_upstream_name: Field<'a>,
    proxy_alternative_upstream_name: Field<'a>,
    upstream_addr: Field<'a>,
}

pub fn parse(line: &str) -> Option<Logged<'_>> {
    let fields: Fields<'_> = serde_json::from_str(line).ok()?;
    if fields.traefik_method.is_some() {
        fields.of_traefik()
    } else if fields.kind.is_some() && fields.name.is_some() {
        fields.of_pointsman()
    } else {
        fields.of_nginx()
    }
}

impl<'a> Fields<'a> {
    fn of_pointsman(&self) -> Option<Logged<'a>> {
        let choice = match text(self.kind)?.parse::<Kind>() {
            Ok(kind) => Choice::Object(ObjectKey::new(
                kind,
                &text(self.namespace)?,
                &text(self.name)?,
            )),
            Err(_) => Choice::NoRoute,
        };
        let consumer = text(self.consumer);
        let caller = consumer.as_deref().and_then(|name| name.split_once('/'));
        Some(Logged {
            method: text(self.method)?,
            target: text(self.path)?,
            host: text(self.host),
            caller: caller.map(|(namespace, _)| namespace.into()),
            choice,
            status: status(self.status),
            reached_backend: Some(text(self.endpoint).is_some()),
            ..Logged::default()
        })
    }

    fn of_traefik(&self) -> Option<Logged<'a>> {
        let router = text(self.traefik_router);
        let sent = status(self.traefik_status);
        let service = text(self.traefik_service);
        let choice = match service
            .as_deref()
            .and_then(|name| name.strip_suffix("@kubernetes"))
        {
            Some(name) if name != "default-backend" => Choice::Upstream(name.to_owned().into()),
            None if router.is_none() && service.is_none() && sent == Some(404) => Choice::NoRoute,
            _ => Choice::Unknown,
        };
        Some(Logged {
            method: text(self.traefik_method)?,
            target: text(self.traefik_target)?,
            knows_query: true,
            host: text(self.traefik_host),
            secure: is_secure(self.traefik_scheme),
            router,
            caller: None,
            choice,
            status: sent,
            reached_backend: status(self.traefik_origin_status).map(|origin| origin != 0),
        })
    }

    fn of_nginx(&self) -> Option<Logged<'a>> {
        let request = text(self.request);
        let line = request.as_deref().and_then(Logged::of_request_line);
        let method = text(self.request_method).or_else(|| text(self.method));
        let method = method.or_else(|| Some(line.as_ref()?.method.to_string().into()))?;
        let whole = text(self.request_uri).or_else(|| Some(line?.target.into_owned().into()));
        let query = self.args.or(self.request_query);
        let knows_query = whole.is_some() || query.is_some();
        let target = match whole {
            Some(target) => target,
            None => {
                let path = text(self.path).or_else(|| text(self.uri))?;
                match text(query) {
                    Some(query) => format!("{path}?{query}").into(),
                    None => path,
                }
            }
        };
        let choice = Choice::of_nginx(
            text(self.proxy_upstream_name),
            text(self.proxy_alternative_upstream_name),
        );
        Some(Logged {
            method,
            target,
            knows_query,
            host: [self.host, self.vhost, self.http_host]
                .into_iter()
                .find_map(text),
            secure: is_secure(self.scheme),
            choice,
            status: status(self.status),
            reached_backend: self
                .upstream_addr
                .map(|address| text(Some(address)).is_some()),
            ..Logged::default()
        })
    }
}

fn text(field: Field<'_>) -> Option<Cow<'_, str>> {
    let json = field?.get();
    let inner = json.strip_prefix('"')?.strip_suffix('"')?;
    let text: Cow<'_, str> = if inner.contains('\\') {
        serde_json::from_str::<String>(json).ok()?.into()
    } else {
        inner.into()
    };
    is_present(&text).then_some(text)
}

/// A format of nginx's may put it in quotes.
fn status(field: Field<'_>) -> Option<u16> {
    field?.get().trim_matches('"').parse().ok()
}

fn is_secure(scheme: Field<'_>) -> Option<bool> {
    text(scheme).map(|scheme| scheme == "https")
}
