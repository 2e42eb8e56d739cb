//! The keys of ingress-nginx's ConfigMap. It ignores any other, and so does the gateway.

use super::row::Treatment::{Carried, Closes, Differs, Harmless};
use super::row::{Row, row};

pub const CONFIG_MAP: &[Row] = &[
    row(
        "whitelist-source-range denylist-source-range ssl-redirect force-ssl-redirect preserve-trailing-slash service-upstream \
         proxy-body-size proxy-read-timeout proxy-request-buffering proxy-next-upstream* proxy-cookie-* proxy-redirect-* \
         upstream-hash-by load-balance",
        Carried,
        "the default of the annotation with that name",
    ),
    row("block-cidrs", Carried, "`ip-allowlist` on every path"),
    row(
        "global-auth-*",
        Carried,
        "the `auth-url` of every path that has none",
    ),
    row(
        "no-auth-locations no-tls-redirect-locations",
        Carried,
        "the paths that are spared the guards, or the redirect",
    ),
    row("hsts*", Carried, "`Strict-Transport-Security`, over HTTPS"),
    row(
        "hide-headers add-headers proxy-set-headers proxy-add-original-uri-header",
        Carried,
        "headers of every request or response",
    ),
    row(
        "generate-request-id compute-full-forwarded-for server-tokens allow-backend-server-header",
        Carried,
        "`X-Request-ID`, `X-Forwarded-For` and the backend's `Server`",
    ),
    row(
        "http-redirect-code limit-req-status-code limit-conn-status-code",
        Carried,
        "those statuses",
    ),
    row(
        "retry-non-idempotent",
        Carried,
        "POST and PATCH are sent again too",
    ),
    row(
        "server-snippet location-snippet",
        Carried,
        "as [the annotations](snippets.md)",
    ),
    row(
        "allow-snippet-annotations",
        Carried,
        "with `false`, the Ingresses' snippets are ignored; with no value they hold, and count as a difference",
    ),
    row(
        "use-forwarded-headers use-proxy-protocol enable-real-ip proxy-real-ip-cidr",
        Carried,
        "by `--trusted-proxies`; without that it differs, and paths with an address list are closed",
    ),
    row(
        "enable-underscores-in-headers",
        Carried,
        "by `--keep-underscore-headers`; without that it differs",
    ),
    row(
        "use-gzip enable-brotli",
        Differs,
        "responses are compressed, but with the gateway's own encodings, types and sizes",
    ),
    row(
        "forwarded-for-header forwarded-for-proxy-protocol-header forwarded-host-header",
        Differs,
        "the gateway reads only X-Forwarded-For and X-Forwarded-Host",
    ),
    row(
        "ssl-protocols ssl-ciphers ssl-ecdh-curve ssl-early-data ssl-reject-handshake enable-ocsp use-http2",
        Differs,
        "the gateway's own TLS and HTTP/2 settings hold",
    ),
    row(
        "custom-http-errors disable-proxy-intercept-errors",
        Differs,
        "errors are passed on as they are; give a TrafficPolicy `errorPages`",
    ),
    row(
        "limit-rate* limit-conn-zone-variable",
        Differs,
        "bandwidth is not limited, and other limits go by the client's address",
    ),
    row("upstream-hash-by-subset*", Differs, "each key has one pod"),
    row(
        "default-type ignore-invalid-headers proxy-http-version relative-redirects use-port-in-redirects",
        Differs,
        "ingress-nginx's default holds",
    ),
    row(
        "block-user-agents block-referers http-snippet main-snippet stream-snippet",
        Closes,
        "it may keep callers out",
    ),
    row(
        "enable-modsecurity enable-owasp-modsecurity-crs modsecurity-snippet global-rate-limit*",
        Closes,
        "the gateway has nothing like it",
    ),
    row(
        "access-log-* disable-access-log disable-http-access-log disable-stream-access-log enable-access-log-* enable-auth-access-log \
         error-log-* http-access-log-path stream-access-log-path log-format-* skip-access-log-urls enable-syslog syslog-* debug-connections \
         enable-opentelemetry opentelemetry-* otel-* otlp-* nginx-status-*",
        Harmless,
        "logs, traces and metrics are the gateway's own",
    ),
    row(
        "worker-* max-worker-* enable-multi-accept enable-aio-write enable-serial-reloads reuse-port bind-address* disable-ipv6* \
         lua-shared-dicts map-hash-* server-name-hash-* variables-hash-* proxy-headers-hash-* use-geoip2 geoip2-*",
        Harmless,
        "it tunes nginx's processes",
    ),
    row(
        "client-* large-client-header-buffers keep-alive* upstream-keepalive-* http2-max-* grpc-buffer-size-kb proxy-buffer* \
         proxy-busy-buffers-size proxy-max-temp-file-size proxy-connect-timeout proxy-send-timeout proxy-stream-* \
         proxy-protocol-header-timeout proxy-ssl-location-only ssl-session-* ssl-buffer-size ssl-dh-param gzip-* brotli-*",
        Harmless,
        "it tunes nginx's connections and buffers",
    ),
    row(
        "allow-cross-namespace-resources annotations-risk-level annotation-value-word-blocklist global-allowed-response-headers strict-validate-path-type",
        Harmless,
        "it says which Ingresses ingress-nginx admits",
    ),
];
