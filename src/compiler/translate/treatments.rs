//! What becomes of each annotation of an Ingress. The docs' table is made from these lists.

use super::annotations::{NGINX_PREFIX, TRAEFIK_PREFIX, field};
use super::note::{Loss, Note};
use super::plan::add_note;
use super::{Dialect, Served};
use Treatment::{Carried, Closes, Differs, Harmless};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Treatment {
    Carried,
    Harmless,
    /// The path is served without it.
    Differs,
    /// The path responds with 503, unless the value is empty or `false`.
    Closes,
}

/// Names with spaces between them, where a last `*` is any text; what is done; and what that means.
type Row = (&'static str, Treatment, &'static str);

const NGINX: &[Row] = &[
    (
        "use-regex",
        Carried,
        "every path of the host is an expression that ignores case, and the longest goes first",
    ),
    (
        "rewrite-target",
        Carried,
        "the whole path, with groups such as `$2`; a query or another variable closes the path",
    ),
    (
        "x-forwarded-prefix",
        Carried,
        "a request header, on rewritten paths",
    ),
    ("app-root", Carried, "302 from `/`"),
    (
        "permanent-redirect permanent-redirect-code temporal-redirect temporal-redirect-code",
        Carried,
        "to a URL, which may end in `$request_uri`",
    ),
    (
        "from-to-www-redirect",
        Carried,
        "308 from the host with or without `www.`",
    ),
    (
        "server-alias",
        Carried,
        "more names for every path of the host",
    ),
    (
        "ssl-redirect force-ssl-redirect",
        Carried,
        "308 to HTTPS, by default on a host with `tls`",
    ),
    (
        "backend-protocol",
        Carried,
        "HTTP, HTTPS, GRPC and GRPCS; any other closes the path",
    ),
    (
        "proxy-ssl-secret proxy-ssl-verify proxy-ssl-name proxy-ssl-server-name",
        Carried,
        "TLS to the backend, which is verified only with `proxy-ssl-verify`",
    ),
    ("upstream-vhost", Carried, "the Host that the backend gets"),
    ("service-upstream", Carried, "`balance: service`"),
    (
        "whitelist-source-range allowlist-source-range denylist-source-range",
        Carried,
        "`ip-allowlist`",
    ),
    (
        "auth-type auth-secret auth-secret-type auth-realm",
        Carried,
        "`basic-auth`; `digest`, `auth-map` or another namespace's Secret closes the path",
    ),
    (
        "auth-url auth-method auth-response-headers auth-signin auth-signin-redirect-param",
        Carried,
        "`forward-auth`, with `$host` and the usual variables for the way back; a method other than GET closes the path",
    ),
    (
        "enable-global-auth",
        Carried,
        "`false` leaves out the ConfigMap's `global-auth-url`",
    ),
    (
        "auth-tls-secret auth-tls-verify-client auth-tls-match-cn",
        Carried,
        "`tls.clientCA` for the whole host; a revocation list, `match-cn` or another namespace's Secret closes the host",
    ),
    ("enable-cors cors-*", Carried, "`cors`"),
    (
        "limit-rps limit-rpm limit-burst-multiplier",
        Carried,
        "`rateLimit` for each client address, which answers 429",
    ),
    ("proxy-body-size", Carried, "`maxRequestBody`"),
    (
        "proxy-read-timeout",
        Carried,
        "`timeout`, which covers the wait for the response headers",
    ),
    (
        "affinity session-cookie-name session-cookie-max-age session-cookie-expires",
        Carried,
        "`affinity`",
    ),
    (
        "canary canary-*",
        Carried,
        "by header, then cookie, then weight, beside an Ingress of the same namespace, whose guards hold; with none there, a canary that names a guard closes its path",
    ),
    (
        "configuration-snippet server-snippet auth-snippet",
        Carried,
        "if it only sets headers; any other closes the path, or for `server-snippet` the host",
    ),
    (
        "ssl-passthrough",
        Carried,
        "`true` closes the whole host, as TLS always ends at the gateway",
    ),
    (
        "proxy-buffer* proxy-busy-buffers-size proxy-max-temp-file-size proxy-request-buffering client-body-buffer-size",
        Harmless,
        "bodies are streamed",
    ),
    (
        "proxy-connect-timeout proxy-send-timeout proxy-next-upstream* proxy-http-version connection-proxy-header load-balance",
        Harmless,
        "the gateway keeps its own connections to pods, and dials the next when one fails",
    ),
    (
        "affinity-mode affinity-canary-behavior session-cookie-path session-cookie-secure session-cookie-change-on-failure",
        Harmless,
        "a client stays with its pod while that is ready; the cookie is for the route's prefix",
    ),
    (
        "auth-cache-* auth-keepalive* auth-always-set-cookie",
        Harmless,
        "the service is asked about every request, and its cookies are passed on",
    ),
    (
        "enable-access-log enable-rewrite-log enable-opentelemetry enable-opentracing opentelemetry-* opentracing-* http2-push-preload",
        Harmless,
        "logs and traces are set for the whole gateway",
    ),
    (
        "preserve-trailing-slash use-port-in-redirects relative-redirects",
        Harmless,
        "a redirect keeps the path as it was sent",
    ),
    (
        "proxy-ssl-ciphers proxy-ssl-protocols proxy-ssl-verify-depth ssl-prefer-server-ciphers",
        Harmless,
        "TLS 1.2 and 1.3 are spoken, with current ciphers",
    ),
    (
        "secure-backends secure-verify-ca-secret add-base-url base-url-scheme grpc-backend websocket-services client-max-body-size keep-alive* proxy_buffer* proxy_busy_buffers_size",
        Harmless,
        "ingress-nginx ignores it too",
    ),
    (
        "rate-limit*",
        Differs,
        "ingress-nginx has no such annotation, and limited nothing; use `limit-rps` or `limit-rpm`",
    ),
    (
        "hsts* ssl-protocols",
        Differs,
        "ingress-nginx reads it only from its ConfigMap, and ignored it here",
    ),
    (
        "auth-tls-verify-depth",
        Differs,
        "a client's chain may have any length",
    ),
    (
        "auth-tls-error-page",
        Differs,
        "a client with no certificate gets 403",
    ),
    (
        "auth-tls-pass-certificate-to-upstream",
        Differs,
        "the backend gets only the subject, in X-Forwarded-Tls-Client-Subject",
    ),
    (
        "auth-request-redirect",
        Differs,
        "the service gets the first URL in X-Original-URL",
    ),
    ("satisfy", Differs, "a request must pass every guard"),
    (
        "limit-whitelist limit-allowlist",
        Differs,
        "the rate limit holds for every client",
    ),
    (
        "limit-connections limit-rate limit-rate-after",
        Differs,
        "connections and bandwidth are not limited",
    ),
    (
        "custom-http-errors default-backend disable-proxy-intercept-errors",
        Differs,
        "errors are passed on as they are",
    ),
    (
        "custom-headers",
        Differs,
        "the headers of its ConfigMap are not set; use a snippet",
    ),
    (
        "proxy-redirect-from proxy-redirect-to proxy-cookie-domain proxy-cookie-path",
        Differs,
        "Location and cookies are passed on as they are",
    ),
    (
        "session-cookie-samesite session-cookie-conditional-samesite-none session-cookie-domain",
        Differs,
        "the affinity cookie has no SameSite or Domain",
    ),
    (
        "upstream-hash-by*",
        Differs,
        "requests are spread over the pods, with no hash",
    ),
    (
        "ssl-ciphers",
        Differs,
        "the gateway's own ciphers are offered",
    ),
    (
        "mirror-*",
        Differs,
        "requests are not copied; a Route has `mirror`",
    ),
    (
        "enable-modsecurity enable-owasp-core-rules modsecurity-*",
        Closes,
        "the gateway has no ModSecurity",
    ),
    (
        "auth-proxy-set-headers",
        Closes,
        "the service would be asked without those headers",
    ),
    (
        "stream-snippet fastcgi-* global-rate-limit*",
        Closes,
        "the gateway has nothing like it",
    ),
];

const TRAEFIK: &[Row] = &[
    (
        "router.entrypoints router.tls",
        Carried,
        "`web` and `websecure` choose the protocols; any other entry point closes the path",
    ),
    (
        "router.priority router.pathmatcher router.rulesyntax",
        Carried,
        "the rule's match and rank",
    ),
    (
        "router.middlewares router.tls.options",
        Carried,
        "as far as [the Middleware or TLSOption](traefik.md) can be; otherwise it closes the path or host",
    ),
    (
        "router.tls.certresolver router.tls.domains*",
        Harmless,
        "the gateway's issuer provides the certificate",
    ),
    (
        "router.observability*",
        Harmless,
        "logs and traces are set for the whole gateway",
    ),
    (
        "redirect-entry-point redirect-permanent",
        Differs,
        "it is Traefik 1's, which 2 and 3 ignore; use a `redirectScheme`",
    ),
    (
        "ssl-redirect proxy-body-size",
        Harmless,
        "Traefik 2 and 3 ignore it too",
    ),
    (
        "service.*",
        Harmless,
        "Traefik reads these on the Service, and so does the gateway",
    ),
];

/// Of any other prefix.
const OTHERS: &[Row] = &[
    (
        "kubernetes.io/ingress.class",
        Carried,
        "the class, if `spec.ingressClassName` is missing",
    ),
    (
        "kubernetes.io/ingress.allow-http",
        Harmless,
        "neither ingress-nginx nor Traefik reads it",
    ),
    (
        "cert-manager.io/* acme.cert-manager.io/* certmanager.k8s.io/* kubernetes.io/tls-acme",
        Harmless,
        "cert-manager reads it; `import` writes the Certificate",
    ),
    (
        "external-dns.alpha.kubernetes.io/* external-dns.kubernetes.io/*",
        Harmless,
        "external-dns reads it",
    ),
    (
        "kubectl.kubernetes.io/* kubernetes.io/change-cause kubernetes.io/description config.kubernetes.io/* app.kubernetes.io/* meta.helm.sh/* helm.sh/* argocd.argoproj.io/* link.argocd.argoproj.io/* kustomize.toolkit.fluxcd.io/* fluxcd.io/* field.cattle.io/* objectset.rio.cattle.io/* pulumi.com/* pointsman.dev/*",
        Harmless,
        "a deployment tool's own note",
    ),
    (
        "gethomepage.dev/* hajimari.io/* forecastle.stakater.com/* gatus.* prometheus.io/*",
        Harmless,
        "a dashboard or monitor reads it",
    ),
];

/// Parts of the prefixes of other controllers' annotations.
const CONTROLLERS: [&str; 12] = [
    "ingress",
    "nginx",
    "traefik",
    "haproxy",
    "konghq",
    "contour",
    "apisix",
    "skipper",
    "zalando",
    "ambassador",
    "pomerium",
    "tailscale",
];

/// The full name of each annotation that has a row, with a last `*` as it stands there.
#[cfg(test)]
pub fn known_annotations() -> Vec<String> {
    let in_full = |prefix: &'static str, rows: &'static [Row]| {
        rows.iter()
            .flat_map(|(names, ..)| names.split(' '))
            .map(move |name| format!("{prefix}{name}"))
    };
    in_full(NGINX_PREFIX, NGINX)
        .chain(in_full(TRAEFIK_PREFIX, TRAEFIK))
        .collect()
}

fn find(rows: &'static [Row], name: &str) -> Option<&'static Row> {
    let matches = |known: &str| {
        known
            .strip_suffix('*')
            .map_or(known == name, |start| name.starts_with(start))
    };
    rows.iter()
        .find(|(names, ..)| names.split(' ').any(matches))
}

/// What each path of the Ingress loses by the annotations that are not carried over.
pub fn unsupported(served: &Served<'_>) -> Vec<Note> {
    let Served {
        ingress,
        dialect,
        is_own,
        ..
    } = served;
    let mut notes = Vec::new();
    for (full, value) in &ingress.annotations {
        let row = match (
            full.strip_prefix(NGINX_PREFIX),
            full.strip_prefix(TRAEFIK_PREFIX),
            dialect,
        ) {
            // ingress-nginx and Traefik ignore each other's annotations.
            (Some(_), _, Dialect::Traefik) | (_, Some(_), Dialect::Nginx) => continue,
            (Some(name), ..) => find(NGINX, name),
            (_, Some(name), Dialect::Traefik) => find(TRAEFIK, name),
            _ => find(OTHERS, full),
        };
        let prefix = full.split_once('/').map_or("", |(prefix, _)| prefix);
        let is_a_controllers = CONTROLLERS.iter().any(|part| prefix.contains(part));
        let is_off = ["", "false", "off"].contains(&value.as_str())
            || (full.ends_with("/satisfy") && value == "all");
        let (loss, why) = match row {
            Some((_, Differs, why)) if !is_off => {
                (Loss::Detail, format!("is not carried over: {why}"))
            }
            Some((_, Closes, why)) if !is_off => (Loss::Guard, format!("{why}; remove it")),
            None if is_a_controllers || (*dialect == Dialect::Unknown && !is_own) => (
                Loss::Guard,
                "is not known, and may keep callers out; correct it, or remove it".into(),
            ),
            _ => continue,
        };
        add_note(&mut notes, Note::new(loss, field("", full), why));
    }
    notes
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTRODUCTION: &str = "# Ingress annotations

This page lists what Pointsman does with each annotation of an Ingress, both when it [serves one](../tasks/ingress.md)
and when it [imports one](../migrating.md). For example, `whitelist-source-range` is carried over as an `ip-allowlist`,
and `enable-modsecurity` makes the path answer 503. The table is generated from the code.

An annotation that is not listed closes its paths if its prefix is that of an ingress controller. On a class whose
controller is neither Pointsman, ingress-nginx nor Traefik, any annotation that is not listed does. On a class of
ingress-nginx or Traefik, the other's annotations are ignored, as they were before.

In the table, `nginx/` stands for `nginx.ingress.kubernetes.io/` and `traefik/` for `traefik.ingress.kubernetes.io/`.

| annotation | treatment | meaning |
| --- | --- | --- |
";

    #[test]
    fn the_table_in_the_docs_is_current() {
        let mut page = INTRODUCTION.to_owned();
        for (prefix, rows) in [("nginx/", NGINX), ("traefik/", TRAEFIK), ("", OTHERS)] {
            for (names, treatment, why) in rows {
                let names: Vec<_> = names
                    .split(' ')
                    .map(|name| format!("`{prefix}{name}`"))
                    .collect();
                let treatment = match treatment {
                    Carried => "carried over",
                    Harmless => "harmless",
                    Differs => "served without it",
                    Closes => "503",
                };
                page.push_str(&format!("| {} | {treatment} | {why} |\n", names.join(", ")));
            }
        }
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/annotations.md");
        if std::env::var_os("UPDATE_REFERENCE").is_some() {
            std::fs::write(path, &page).unwrap();
        }
        assert!(
            std::fs::read_to_string(path).unwrap() == page,
            "run UPDATE_REFERENCE=1 cargo test --lib current"
        );
    }
}
