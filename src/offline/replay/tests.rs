use std::io::{Cursor, Write};

use serde_json::{Value, json};

use super::*;
use crate::compiler::{IngressSettings, Settings};
use crate::offline::manifests::{Manifests, tests::manifests};

const CLIENT: &str = "203.0.113.77";
const GUARD: &str = "plugins: {items: [{ref: ip-allowlist, config: {cidrs: [10.0.0.0/8]}}]}";

fn run(before: Option<&str>, after: &str, log: impl Into<Vec<u8>>) -> Report {
    let settings = Settings {
        trusted_domains: vec!["test".into()],
        ingress: IngressSettings {
            classes: vec!["nginx".into()],
            ..Default::default()
        },
        ..Settings::default()
    };
    let read = |text: &str| Manifests::parse(text).unwrap().objects;
    let [old, new] = [before.unwrap_or(after), after].map(read);
    let [was, is] = [&old, &new].map(|objects| objects.compile(&settings).table);
    let change = Change {
        before: before.map(|_| &*was),
        after: &is,
        snapshots: &[&old.snapshot, &new.snapshot],
    };
    replay(
        &change,
        vec![LogFile::new("log".into(), Cursor::new(log.into())).unwrap()],
    )
}

/// The effects on each line's request.
#[track_caller]
fn assert_effects(before: Option<&str>, after: &str, cases: &[(String, &str)]) {
    for (line, wanted) in cases {
        let report = run(before, after, line.as_str());
        assert_eq!((report.requests, report.unreadable), (1, 0), "{line}");
        let effects: Vec<_> = report
            .examples
            .iter()
            .map(|it| format!("{:?}", it.effect))
            .collect();
        assert_eq!(effects.join(" "), *wanted, "{line}\n{report:#?}");
        assert_eq!(report.unchanged == 1, wanted.is_empty());
    }
}

/// Upstreams for some Services, and Routes written as `NAME HOST/PATH UPSTREAM MORE`.
fn routes(lines: &[&str]) -> String {
    let mut text = String::new();
    for name in ["web", "api", "next"] {
        text += &format!("Upstream shop/{name} {{endpoints: [{{service: {name}, port: 80}}]}}\n");
    }
    for line in lines {
        let mut words = line.splitn(4, ' ');
        let [name, place, upstream, more] =
            std::array::from_fn(|_| words.next().unwrap_or_default());
        let (host, path) = place.split_at(place.find('/').unwrap());
        let (conditions, more) = more.split_once(" | ").unwrap_or(("", more));
        let upstream = if upstream == "-" {
            String::new()
        } else {
            format!("upstream: {upstream},")
        };
        text += &format!(
            "Route shop/{name} {{{upstream} hosts: ['{host}'], match: {{http: {{pathPrefix: {path}, {conditions}}}}}, {more}}}\n"
        );
    }
    manifests(&text)
}

fn ingress(name: &str, place: &str, service: &str, annotations: Value) -> String {
    let (host, path) = place.split_at(place.find('/').unwrap());
    let backend = json!({"service": {"name": service, "port": {"number": 80}}});
    let rule = json!({"host": host, "http": {"paths": [{"path": path, "pathType": "Prefix", "backend": backend}]}});
    let annotations = annotations.as_object().unwrap().iter();
    let annotations: Value = annotations
        .map(|(name, value)| (format!("nginx.ingress.kubernetes.io/{name}"), value.clone()))
        .collect();
    let object = json!({
        "apiVersion": "networking.k8s.io/v1", "kind": "Ingress",
        "metadata": {"name": name, "namespace": "shop", "annotations": annotations},
        "spec": {"ingressClassName": "nginx", "rules": [rule]},
    });
    format!("--- {object}\n")
}

/// `route` is empty for a request that none took.
fn own(place: &str, route: &str) -> String {
    let (host, path) = place.split_at(place.find('/').unwrap());
    let mut line = json!({
        "time": "2026-03-01T09:30:00.120Z", "client": CLIENT, "method": "GET", "host": host, "path": path, "status": 200,
        "seconds": 0.004, "bytes": 5, "kind": "Route", "namespace": "shop", "name": route, "endpoint": "10.1.2.3:80",
    });
    if route.is_empty() {
        for field in ["kind", "namespace", "name"] {
            line[field] = "_unmatched".into();
        }
        line["status"] = 404.into();
        line["endpoint"] = Value::Null;
    }
    line.to_string()
}

fn nginx(target: &str, upstream: &str) -> String {
    format!(
        r#"{CLIENT} - - [01/Mar/2026:09:30:00 +0000] "GET {target} HTTP/2.0" 200 5 "-" "App [a/1] [b/2] \x22x\x22" 90 0.004 [{upstream}] [] 10.1.2.3:80 5 0.004 200 5f3c"#
    )
}

fn traefik(target: &str, router: &str) -> String {
    format!(
        r#"{CLIENT} - - [01/Mar/2026:09:30:00 +0000] "GET {target} HTTP/1.1" 200 5 "-" "a \"b\" c\" 7 "{router}" "http://10.1.2.3:80" 4ms"#
    )
}

fn traefik_json(url: &str, service: &str) -> String {
    let (scheme, place) = url.split_once("://").unwrap();
    let (host, target) = place.split_at(place.find('/').unwrap());
    let line = json!({
        "ClientAddr": format!("{CLIENT}:4000"), "DownstreamStatus": 200, "OriginStatus": 200, "RequestHost": host,
        "RequestMethod": "GET", "RequestPath": target, "RequestScheme": scheme, "RouterName": "any@kubernetescrd",
        "ServiceName": service, "level": "info", "msg": "",
    });
    line.to_string()
}

#[test]
fn each_kind_of_change_is_told_apart() {
    let before = routes(&[
        "site a.test/ web",
        "api a.test/api api",
        &format!("admin a.test/admin web {GUARD}"),
        &format!("staff a.test/staff api {GUARD}"),
        "docs a.test/docs web",
        "cart a.test/cart web",
        "pay a.test/pay web",
        "old-name a.test/same api",
        "canary a.test/canary web",
        "gone b.test/ web",
        "wild *.c.test/ web",
        &format!("office a.test/office web {GUARD}"),
    ]);
    let after = routes(&[
        "site a.test/ web",
        "api a.test/api next",
        "docs a.test/docs web replacePrefix: /v2",
        &format!("cart a.test/cart web {GUARD}"),
        "pay a.test/pay absent",
        "new-name a.test/same api",
        "canary a.test/canary - split: [{upstream: web, weight: 9}, {upstream: next, weight: 1}]",
        "fresh d.test/ web",
        "wild *.c.test/ next",
        &format!("office a.test/office web {}", GUARD.replace("/8", "/16")),
    ]);
    let cases = [
        (own("a.test/", "site"), ""),
        (own("A.test./api/7", "api"), "Rerouted"),
        (own("a.test/apix", "site"), ""),
        (own("a.test/admin/x", "admin"), "Unguarded"),
        (own("a.test/staff", "staff"), "Unguarded Rerouted"),
        (own("a.test/docs/a", "docs"), "Rewritten"),
        (own("a.test/cart", "cart"), "NewlyGuarded"),
        (own("a.test/pay", "pay"), "Refused"),
        (own("a.test/same", "old-name"), ""),
        (own("a.test/canary", "canary"), "Undecided"),
        (own("a.test/office", "office"), ""),
        (own("b.test/", "gone"), "Refused"),
        (own("x.c.test/", "wild"), "Rerouted"),
        (own("d.test/", ""), "NewlyServed"),
        (own("others.test/", "theirs"), ""),
        (
            traefik_json("https://others.test/", "a-b-80@kubernetes"),
            "",
        ),
    ];
    assert_effects(Some(&before), &after, &cases);
}

#[test]
fn what_the_log_leaves_out_makes_a_request_undecided_only_where_it_matters() {
    let by_header = "beta a.test/beta api headers: [{name: X-Beta, value: 'yes'}] | ";
    let by_pattern = "phone a.test/phone api headers: [{name: User-Agent, regex: '.*Phone.*'}] | ";
    let by_query = "sale a.test/sale api query: [{name: sale, value: '1'}] | ";
    let kept = "kept a.test/kept api headers: [{name: X-Beta, value: 'yes'}] | ";
    let before = routes(&[
        "site a.test/ web",
        kept,
        "plain b.test/ web",
        "deep a.test/phone/deep web",
    ]);
    let after = routes(&[
        "site a.test/ web",
        kept,
        by_header,
        by_pattern,
        by_query,
        "deep a.test/phone/deep web",
        "plain b.test/ web protocolConfig: {httpEnabled: false, autoRedirectToHttps: false}",
    ]);
    let cases = [
        (own("a.test/beta/x", "site"), "Undecided"),
        (own("a.test/phone", "site"), "Undecided"),
        (own("a.test/phone/deep", "deep"), ""),
        (own("a.test/kept", "kept"), ""),
        (own("a.test/other", "site"), ""),
        (own("a.test/sale", "site"), "Undecided"),
        (traefik_json("https://a.test/sale?sale=1", ""), "Rerouted"),
        (traefik_json("https://a.test/sale?sale=2", ""), ""),
        (own("b.test/", "plain"), "Undecided"),
        (traefik_json("https://b.test/", ""), ""),
        (traefik_json("http://b.test/", ""), "Refused"),
    ];
    assert_effects(Some(&before), &after, &cases);

    let moved = routes(&["site a.test/ next", kept]);
    let cases = [
        (own("a.test/kept", "kept"), ""),
        (own("a.test/kept", "site"), "Rerouted"),
    ];
    assert_effects(Some(&before), &moved, &cases);
}

#[test]
fn a_take_over_is_held_to_the_upstream_that_the_other_controller_chose() {
    let none = || json!({});
    let objects = [
        ingress("site", "a.test/", "web", none()),
        ingress("api", "a.test/api", "api", none()),
        ingress(
            "site-next",
            "a.test/",
            "next",
            json!({"canary": "true", "canary-weight": "10"}),
        ),
        ingress(
            "closed",
            "b.test/",
            "vault",
            json!({"whitelist-source-range": "office"}),
        ),
    ]
    .concat();
    let denied = nginx("/api", "shop-api-80")
        .replace("\" 200 ", "\" 401 ")
        .replace("10.1.2.3:80", "-");
    let in_json = |host: &str, upstream: &str| {
        json!({"vhost": host, "request": "GET /api/x?a=b HTTP/1.1", "status": "200", "proxy_upstream_name": upstream}).to_string()
    };
    let cases = [
        (nginx("/", "shop-web-80"), ""),
        (
            nginx("/", "shop-web-80").replace("[] ", "[shop-next-80] "),
            "",
        ),
        (nginx("/api/caf\\xC3\\xA9", "shop-api-80"), ""),
        (nginx("http://a.test/api", "shop-api-80"), ""),
        (nginx("/api/x", "shop-web-80"), "Rerouted"),
        (nginx("/apix", "shop-api-80"), "Rerouted"),
        (nginx("/", "shop-vault-80"), "Refused"),
        (nginx("/api/../x", "shop-api-80"), "Refused"),
        (nginx("/", "blog-web-80"), "Undecided"),
        (denied, "Unguarded"),
        (in_json("a.test", "shop-api-80"), ""),
        (in_json("a.test", "shop-legacy-80"), "Rerouted"),
        (in_json("unknown.test", "shop-api-80"), "Refused"),
        (
            traefik("/api/x?q=\"", "websecure-shop-api-a-test-api@kubernetes"),
            "",
        ),
        (traefik("/api/x", "shop-site-a-test@kubernetes"), "Rerouted"),
        (
            traefik("/", "shop-closed-b-test-0123456789abcdef0123@kubernetes"),
            "Refused",
        ),
        (
            traefik("/", "shop-site-0123456789abcdef0123@kubernetescrd"),
            "Undecided",
        ),
        (
            traefik_json("https://a.test/api", "shop-api-80@kubernetes"),
            "",
        ),
        (
            traefik_json("https://a.test/api", "shop-web-80@kubernetes"),
            "Rerouted",
        ),
    ];
    assert_effects(None, &objects, &cases);

    let snippet = "if ($http_x_debug) { return 403; }";
    let guarded = ingress(
        "site",
        "a.test/",
        "web",
        json!({"configuration-snippet": snippet}),
    );
    assert_effects(None, &guarded, &[(nginx("/", "shop-web-80"), "Undecided")]);
    assert_effects(Some(&guarded), &guarded, &[(nginx("/", "shop-web-80"), "")]);

    let imported = routes(&["site a.test/ web", "api a.test/api next"]);
    let moved = (nginx("/api", "shop-api-80"), "Rerouted");
    assert_effects(Some(&objects), &imported, &[moved]);
    assert_effects(None, &imported, &[(nginx("/", "shop-web-80"), "")]);
}

#[test]
fn a_line_with_no_host_is_decided_if_all_hosts_of_its_upstream_agree() {
    let hosts = |changed: &str| {
        let all = (0..100).map(|number| {
            ingress(
                &format!("i{number}"),
                &format!("h{number}.test/"),
                "web",
                json!({}),
            )
        });
        all.chain([ingress("moved", "h7.test/moved", changed, json!({}))])
            .collect::<String>()
    };
    let cases = [
        (nginx("/x", "shop-web-80"), ""),
        (nginx("/moved", "shop-web-80"), "Undecided"),
    ];
    assert_effects(Some(&hosts("web")), &hosts("next"), &cases);
}

#[test]
fn check_holds_pointsmans_own_log_to_the_objects_that_it_names() {
    let objects = routes(&[
        "site a.test/ web",
        "api a.test/api api",
        "twin a.test/twin web",
    ]);
    let cases = [
        (own("a.test/", "site"), ""),
        (own("a.test/api", "site"), "Rerouted"),
        (own("a.test/twin", "site"), ""),
        (own("b.test/", "site"), "Refused"),
        (own("b.test/", ""), ""),
    ];
    assert_effects(None, &objects, &cases);
}

#[test]
fn requests_follow_their_routes_to_gateways_and_to_the_egress_port() {
    let on_gateway = |service: &str| {
        let api = "apiVersion: gateway.networking.k8s.io/v1";
        format!(
            "--- {{{api}, kind: Gateway, metadata: {{name: edge, namespace: shop}}, \
             spec: {{gatewayClassName: pointsman-caddy, listeners: [{{name: web, port: 8080, protocol: HTTP}}]}}}}\n\
             --- {{{api}, kind: HTTPRoute, metadata: {{name: site, namespace: shop}}, \
             spec: {{parentRefs: [{{name: edge}}], hostnames: [a.test], rules: [{{backendRefs: [{{name: {service}, port: 80}}]}}]}}}}\n"
        )
    };
    let line = own("a.test/x", "site").replace("\"Route\"", "\"HTTPRoute\"");
    assert_effects(
        Some(&on_gateway("web")),
        &on_gateway("next"),
        &[(line.clone(), "Rerouted")],
    );
    assert_effects(
        Some(&on_gateway("web")),
        &routes(&["site a.test/ web"]),
        &[(line, "")],
    );

    let egress = |url: &str| {
        manifests(&format!(
            "Upstream shop/bank {{endpoints: [{{url: '{url}'}}]}}\nRoute shop/out {{upstream: bank, match: {{http: {{}}}}}}"
        ))
    };
    let call = own("pointsman-caddy/proxy/bank/x", "out");
    let cases = [
        (call.replace('}', r#","consumer":"shop/app"}"#), "Rerouted"),
        (call, "Undecided"),
    ];
    assert_effects(
        Some(&egress("https://a.example")),
        &egress("https://b.example"),
        &cases,
    );
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn moved_site() -> [String; 2] {
    ["web", "next"].map(|service| ingress("site", "a.test/", service, json!({})))
}

#[test]
fn a_log_means_the_same_however_it_was_saved() {
    let [before, after] = moved_site();
    let lines = [
        own("a.test/é", "site"),
        nginx("/", "shop-web-80"),
        traefik("/", "shop-site-a-test@kubernetes"),
    ];
    let each = |write: fn(&String) -> String| String::from_iter(lines.iter().map(write));
    let plain = each(|line| format!("{line}\n"));
    let utf16: Vec<_> = format!("\u{feff}{plain}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let (head, tail) = plain.as_bytes().split_at(100);
    for saved in [
        plain.trim_end().into(),
        format!("\u{feff}{plain}").into_bytes(),
        each(|line| format!("{line}\r\n\r\n")).into_bytes(),
        each(|line| format!("{line}\r")).into_bytes(),
        each(|line| format!("[pod/a/b] 2026-03-01T09:30:00Z stdout F {line}\n")).into_bytes(),
        plain
            .replace("App", "\u{1}")
            .bytes()
            .map(|byte| if byte == 1 { 0xff } else { byte })
            .collect(),
        [gzip(head), gzip(tail)].concat(),
        gzip(&utf16),
        utf16,
    ] {
        let report = run(Some(&before), &after, saved);
        assert_eq!(
            (report.requests, report.rerouted, report.unreadable),
            (3, 3, 0),
            "{report:#?}"
        );
    }
}

#[test]
fn a_line_that_cannot_be_read_is_counted_and_the_rest_are_replayed() {
    let [before, after] = moved_site();
    let good = nginx("/", "shop-web-80");
    let bad = [
        "I0301 09:30:00.000000 7 controller.go:195] \"Configuration changes detected\"".into(),
        nginx("/", "").replace("GET / HTTP/2.0", "\\x16\\x03\\x01"),
        nginx("*", ""),
        r#"{"level":"info","msg":"started"}"#.into(),
        "{".repeat(10_000) + "}",
        "x".repeat(3 << 20),
        "\0\0\0".into(),
    ];
    let log: String = bad.iter().map(|line| format!("{good}\n{line}\n")).collect();
    let report = run(Some(&before), &after, log);
    assert_eq!((report.rerouted, report.unreadable), (7, 7));
    assert!(
        report.notes[0].starts_with("log:2 is the first line"),
        "{report:#?}"
    );

    let lines = [
        good.clone(),
        own("a.test/é", "site"),
        traefik("/é", "a@kubernetes"),
        traefik_json("http://a.test/", ""),
    ];
    let cuts = lines
        .iter()
        .flat_map(|line| (1..line.len()).map(|end| [&line.as_bytes()[..end], b"\n"].concat()));
    let cuts: Vec<_> = cuts.collect();
    let report = run(Some(&before), &after, cuts.concat());
    assert_eq!(report.requests + report.unreadable, cuts.len() as u64);

    let packed = gzip(format!("{good}\n").repeat(50_000).as_bytes());
    let report = run(Some(&before), &after, &packed[..packed.len() / 2]);
    assert!(
        report.rerouted > 20_000 && report.unreadable == 1,
        "{report:#?}"
    );
    assert!(report.notes[0].contains("cannot be read to its end"));
}

#[test]
fn the_report_has_no_query_and_no_clients_address() {
    let before = routes(&["site a.test/ web", "docs a.test/docs web"]);
    let after = routes(&[
        "site a.test/ - redirect: {host: b.test}",
        "docs a.test/docs web replacePrefix: /v2",
    ]);
    let log = [
        nginx("/x;session=hunter2?key=hunter2", "shop-web-80"),
        nginx("http://user:hunter2@a.test/docs?key=hunter2", "shop-web-80"),
        nginx("/?key=hunter2", "unknown-80"),
        traefik_json("https://a.test/y#hunter2", ""),
        format!("{CLIENT} hunter2"),
    ];
    let report = run(Some(&before), &after, log.join("\n"));
    assert_eq!(
        (
            report.rerouted,
            report.rewritten,
            report.undecided,
            report.unreadable
        ),
        (2, 1, 1, 1)
    );
    let all = format!("{report:?}");
    assert!(!all.contains("hunter2") && !all.contains(CLIENT), "{all}");
}

#[test]
fn a_log_of_several_batches_is_counted_whole_and_in_its_order() {
    let before = routes(&["b b.test/ web", "a a.test/ web"]);
    let after = routes(&["b b.test/ api", "a a.test/ web"]);
    let mut log = String::new();
    for number in 1..=70_000 {
        let host = ["a.test", "b.test"][number % 2];
        log += &match number {
            40_000 | 69_000 => "no request\n".into(),
            _ => format!(
                "{}\n",
                json!({"method": "GET", "host": host, "path": format!("/{number}")})
            ),
        };
    }
    let report = run(Some(&before), &after, log);
    assert_eq!(
        [report.rerouted, report.unchanged, report.unreadable],
        [35_000, 34_998, 2]
    );
    assert_eq!(report.examples[0].path, "/1");
    assert!(report.notes[0].starts_with("log:40000 "), "{report:?}");
}
