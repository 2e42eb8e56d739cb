//! The annotations of ingress-nginx, by the name after its prefix.

use super::row::Treatment::{Carried, Closes, Differs, Harmless, Ignored};
use super::row::{Row, row};

pub const NGINX: &[Row] = &[
    row(
        "use-regex",
        Carried,
        "every path of the host is an expression that ignores case, and the longest goes first. It may look ahead",
    ),
    row(
        "rewrite-target",
        Carried,
        "the whole path with groups such as `$2`, or a URL to redirect to; a query closes the path",
    ),
    row(
        "x-forwarded-prefix",
        Carried,
        "a request header, on rewritten paths",
    ),
    row("app-root", Carried, "302 from `/`"),
    row(
        "permanent-redirect permanent-redirect-code temporal-redirect temporal-redirect-code",
        Carried,
        "to a URL, which may have variables",
    ),
    row(
        "from-to-www-redirect",
        Carried,
        "308 from the host with or without `www.`",
    ),
    row(
        "server-alias",
        Carried,
        "more names for every path of the host",
    ),
    row(
        "ssl-redirect force-ssl-redirect preserve-trailing-slash",
        Carried,
        "308 to HTTPS, by default on a host with `tls`",
    ),
    row(
        "backend-protocol",
        Carried,
        "HTTP, HTTPS, GRPC and GRPCS; FCGI and AUTO_HTTP close the path",
    ),
    row(
        "proxy-ssl-secret proxy-ssl-verify proxy-ssl-name proxy-ssl-server-name",
        Carried,
        "TLS to the backend, which is verified only with `proxy-ssl-verify`",
    ),
    row(
        "upstream-vhost",
        Carried,
        "the Host that the backend gets, which may have a port or variables",
    ),
    row("service-upstream", Carried, "`balance: service`"),
    row(
        "upstream-hash-by load-balance",
        Carried,
        "`loadBalancer`, by one variable: the URI, the address, the host, a header, a cookie or a parameter; `ewma` is `leastRequest`",
    ),
    row(
        "whitelist-source-range allowlist-source-range denylist-source-range",
        Carried,
        "`ip-allowlist`",
    ),
    row(
        "auth-type auth-secret auth-secret-type auth-realm",
        Carried,
        "`basic-auth`; `digest`, `auth-map` or another namespace's Secret closes the path",
    ),
    row(
        "auth-url auth-method auth-response-headers auth-signin auth-signin-redirect-param auth-request-redirect auth-always-set-cookie",
        Carried,
        "`forward-auth`; the URL may have variables after its host",
    ),
    row(
        "auth-cache-key auth-cache-duration",
        Carried,
        "each gateway pod keeps the service's responses",
    ),
    row(
        "auth-proxy-set-headers custom-headers",
        Carried,
        "the headers in a ConfigMap of the same namespace, for the auth service and for the client",
    ),
    row(
        "enable-global-auth",
        Carried,
        "`false` leaves out the ConfigMap's `global-auth-url`",
    ),
    row(
        "satisfy",
        Carried,
        "with `any`, a client on the allowlist needs no password or auth service",
    ),
    row(
        "auth-tls-secret auth-tls-verify-client auth-tls-match-cn auth-tls-error-page auth-tls-pass-certificate-to-upstream",
        Carried,
        "client certificates for the whole host, with the `ssl-client-` headers; a revocation list or `optional_no_ca` closes the host",
    ),
    row(
        "enable-cors cors-allow-origin cors-allow-methods cors-allow-headers cors-allow-credentials cors-expose-headers cors-max-age",
        Carried,
        "CORS",
    ),
    row(
        "limit-rps limit-rpm limit-burst-multiplier limit-connections limit-whitelist limit-allowlist",
        Carried,
        "limits for each client address. On a class that is taken over, each gateway pod counts by itself and responds with 503",
    ),
    row("proxy-body-size", Carried, "`maxRequestBody`"),
    row(
        "proxy-request-buffering",
        Carried,
        "unless it is `off`, a chunked body gets a length",
    ),
    row(
        "proxy-read-timeout",
        Carried,
        "`timeout`, which covers the wait for the response headers",
    ),
    row(
        "proxy-next-upstream proxy-next-upstream-tries proxy-next-upstream-timeout",
        Carried,
        "a request is sent up to 6 times, if its body has at most 64 KiB",
    ),
    row(
        "proxy-redirect-from proxy-redirect-to proxy-cookie-domain proxy-cookie-path",
        Carried,
        "plain text is replaced in `Location`, `Refresh` and cookies",
    ),
    row(
        "affinity session-cookie-name session-cookie-max-age session-cookie-expires session-cookie-path session-cookie-secure \
         session-cookie-samesite session-cookie-domain",
        Carried,
        "`affinity`",
    ),
    row(
        "canary canary-by-header canary-by-header-value canary-by-header-pattern canary-by-cookie canary-weight canary-weight-total",
        Carried,
        "by header, then cookie, then weight, beside an Ingress of the same namespace, whose guards hold and whose backend stands in \
         while the canary has no ready pod; with none there, a canary that names a guard closes its path",
    ),
    row(
        "default-backend",
        Carried,
        "its Service gets the requests while the path's own has no ready pod",
    ),
    row(
        "custom-http-errors disable-proxy-intercept-errors",
        Carried,
        "`errorPages` from the `default-backend`; the report lists how those differ",
    ),
    row(
        "mirror-target mirror-host mirror-request-body",
        Carried,
        "`mirror`, to a URL that ends in `$request_uri`",
    ),
    row(
        "configuration-snippet server-snippet auth-snippet",
        Carried,
        "in [their common forms](snippets.md); any other closes the path, or for `server-snippet` the host",
    ),
    row(
        "proxy-buffering proxy-buffer-size proxy-buffers-number proxy-busy-buffers-size proxy-max-temp-file-size client-body-buffer-size",
        Harmless,
        "responses are streamed",
    ),
    row(
        "proxy-connect-timeout proxy-send-timeout connection-proxy-header auth-keepalive*",
        Harmless,
        "the gateway keeps its own connections",
    ),
    row(
        "affinity-mode session-cookie-change-on-failure",
        Harmless,
        "a client stays with its pod while that is ready",
    ),
    row(
        "enable-access-log enable-rewrite-log enable-opentelemetry opentelemetry-* http2-push-preload",
        Harmless,
        "logs and traces are set for the whole gateway, and no browser takes a push",
    ),
    row(
        "enable-opentracing opentracing-* secure-backends secure-verify-ca-secret add-base-url base-url-scheme grpc-backend session-cookie-hash",
        Ignored,
        "ingress-nginx no longer reads it",
    ),
    row(
        "websocket-services client-max-body-size keep-alive* proxy_buffer* proxy_busy_buffers_size",
        Ignored,
        "ingress-nginx has no such annotation",
    ),
    row(
        "rate-limit*",
        Ignored,
        "ingress-nginx has no such annotation, and limited nothing; use `limit-rps` or `limit-rpm`",
    ),
    row(
        "hsts* ssl-protocols",
        Ignored,
        "ingress-nginx reads it only from its ConfigMap",
    ),
    row(
        "auth-tls-verify-depth",
        Differs,
        "a client's chain may have any length",
    ),
    row(
        "limit-rate limit-rate-after",
        Differs,
        "bandwidth is not limited",
    ),
    row(
        "proxy-http-version",
        Differs,
        "the backend is asked with HTTP/1.1",
    ),
    row(
        "use-port-in-redirects relative-redirects",
        Differs,
        "a redirect has a whole URL, with the public port",
    ),
    row(
        "session-cookie-conditional-samesite-none",
        Differs,
        "old browsers get `SameSite=None` too",
    ),
    row(
        "affinity-canary-behavior",
        Differs,
        "a client stays with the side that its cookie names",
    ),
    row("upstream-hash-by-subset*", Differs, "each key has one pod"),
    row(
        "ssl-ciphers ssl-prefer-server-ciphers proxy-ssl-ciphers proxy-ssl-protocols proxy-ssl-verify-depth",
        Differs,
        "TLS 1.2 and 1.3 are spoken, with the gateway's own ciphers and checks",
    ),
    row(
        "ssl-passthrough",
        Differs,
        "TLS ends at the gateway, which speaks HTTPS to the backend, unless `--ssl-passthrough` is on and no guard of the host needs HTTP",
    ),
    row(
        "enable-modsecurity enable-owasp-core-rules modsecurity-*",
        Closes,
        "the gateway has no ModSecurity",
    ),
    row(
        "stream-snippet fastcgi-* global-rate-limit* lua-resty-waf*",
        Closes,
        "the gateway has nothing like it",
    ),
];
