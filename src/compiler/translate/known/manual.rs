//! Writes the lists into the manual.

use super::config_map::CONFIG_MAP;
use super::nginx::NGINX;
use super::others::{OTHERS, TRAEFIK};
use super::row::{Row, Treatment};
use crate::compiler::translate::annotations::{NGINX_PREFIX, TRAEFIK_PREFIX};

const INTRODUCTION: &str = "# Ingress annotations

This page lists what Pointsman does with each annotation of an Ingress, and with each key of ingress-nginx's ConfigMap. For
example, `whitelist-source-range` is carried over as an `ip-allowlist`, and `enable-modsecurity` makes the path return
503. It holds when an Ingress is [served](../tasks/ingress.md); [`import`](../tasks/migrating.md#importing-ingresses-and-ingressroutes) reports what a Route cannot
have. The tables are generated from the code.

A closed path returns 503. An annotation that is not listed is treated by its class:

| the class is | the annotation |
| --- | --- |
| ingress-nginx's or Traefik's | is ignored, as it was there, with a warning if its prefix is an ingress controller's. Only an unknown `router.` option of Traefik closes its paths |
| Pointsman's | closes its paths under nginx's or Traefik's prefix. Under another controller's prefix it does so only if its name suggests a guard, as `auth`, `allow`, `limit` or `snippet` do |
| any other controller's | closes its paths |

ingress-nginx is taken to read its usual prefix, and not another from `--annotations-prefix`.

## Annotations

`nginx/` stands for `nginx.ingress.kubernetes.io/` and `traefik/` for `traefik.ingress.kubernetes.io/`.

| annotation | treatment | meaning |
| --- | --- | --- |
";

const CONFIG_MAP_INTRODUCTION: &str = "
## ingress-nginx's ConfigMap

These hold for the class that is [taken over](../tasks/migrating.md). A key that has its default value asks for nothing,
and one that is not listed is ignored with a warning.

| key | treatment | meaning |
| --- | --- | --- |
";

/// The full name of each annotation that has a row, with a last `*` as it stands there.
pub fn annotations() -> Vec<String> {
    let in_full = |prefix: &'static str, rows: &'static [Row]| {
        rows.iter()
            .flat_map(|row| row.names.split_whitespace())
            .map(move |name| format!("{prefix}{name}"))
    };
    in_full(NGINX_PREFIX, NGINX)
        .chain(in_full(TRAEFIK_PREFIX, TRAEFIK))
        .collect()
}

fn lines(prefix: &str, rows: &[Row]) -> String {
    let line = |row: &Row| {
        let names = Vec::from_iter(
            row.names
                .split_whitespace()
                .map(|name| format!("`{prefix}{name}`")),
        );
        let treatment = match row.treatment {
            Treatment::Carried => "carried over",
            Treatment::Harmless => "harmless",
            Treatment::Ignored => "ignored",
            Treatment::Differs => "served without it",
            Treatment::Closes => "503",
        };
        format!("| {} | {treatment} | {} |\n", names.join(", "), row.meaning)
    };
    rows.iter().map(line).collect()
}

#[test]
fn the_tables_in_the_manual_are_current() {
    let annotations = [
        lines("nginx/", NGINX),
        lines("traefik/", TRAEFIK),
        lines("", OTHERS),
    ]
    .concat();
    let page = [
        INTRODUCTION,
        &annotations,
        CONFIG_MAP_INTRODUCTION,
        &lines("", CONFIG_MAP),
    ]
    .concat();
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/annotations.md");
    if std::env::var_os("UPDATE_REFERENCE").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == page,
        "run UPDATE_REFERENCE=1 cargo test --lib manual"
    );
}
