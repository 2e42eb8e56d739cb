//! The annotations of Traefik, and those of other prefixes.

use super::row::Treatment::{Carried, Harmless, Ignored};
use super::row::{Row, row};

/// By the name after its prefix, in lower case.
pub const TRAEFIK: &[Row] = &[
    row(
        "router.entrypoints router.tls",
        Carried,
        "`web` and `websecure` choose the protocols; any other entry point closes the path",
    ),
    row(
        "router.priority router.pathmatcher router.rulesyntax",
        Carried,
        "the rule's match and rank",
    ),
    row(
        "router.middlewares router.tls.options",
        Carried,
        "as far as [the Middleware or TLSOption](traefik.md) can be; otherwise it closes the path or host",
    ),
    row(
        "router.tls.certresolver router.tls.domains*",
        Harmless,
        "the gateway's issuer provides the certificate",
    ),
    row(
        "router.observability*",
        Harmless,
        "logs and traces are set for the whole gateway",
    ),
    row(
        "redirect-entry-point redirect-permanent ssl-redirect proxy-body-size",
        Ignored,
        "Traefik 2 and 3 do not read it; use a Middleware",
    ),
    row(
        "service.*",
        Ignored,
        "Traefik reads it on the Service, and so does the gateway",
    ),
];

pub const OTHERS: &[Row] = &[
    row(
        "kubernetes.io/ingress.class",
        Carried,
        "the class, if `spec.ingressClassName` is missing",
    ),
    row(
        "kubernetes.io/ingress.allow-http",
        Harmless,
        "neither ingress-nginx nor Traefik reads it",
    ),
    row(
        "cert-manager.io/* acme.cert-manager.io/* certmanager.k8s.io/* kubernetes.io/tls-acme",
        Harmless,
        "cert-manager reads it; `import` writes the Certificate",
    ),
    row(
        "external-dns.alpha.kubernetes.io/* external-dns.kubernetes.io/*",
        Harmless,
        "external-dns reads it",
    ),
    row(
        "kubectl.kubernetes.io/* kubernetes.io/change-cause kubernetes.io/description config.kubernetes.io/* app.kubernetes.io/* \
         meta.helm.sh/* helm.sh/* argocd.argoproj.io/* link.argocd.argoproj.io/* kustomize.toolkit.fluxcd.io/* fluxcd.io/* \
         field.cattle.io/* objectset.rio.cattle.io/* pulumi.com/* pointsman.dev/*",
        Harmless,
        "a deployment tool's own note",
    ),
    row(
        "gethomepage.dev/* hajimari.io/* forecastle.stakater.com/* gatus.* prometheus.io/*",
        Harmless,
        "a dashboard or monitor reads it",
    ),
];
