use clap::CommandFactory;

use super::{Cli, check, diff};
use crate::compiler::Settings;
use crate::offline::manifests::Finding;
use crate::offline::manifests::{Manifests, tests::manifests};

fn settings() -> Settings {
    Settings {
        trusted_domains: vec!["test".into()],
        ..Settings::default()
    }
}

fn findings(text: &str) -> Vec<Finding> {
    let manifests = Manifests::parse(text).unwrap();
    check::all_findings(
        &manifests,
        &manifests.objects.snapshot,
        &manifests.objects.compile(&settings()),
        None,
    )
}

fn printed(
    findings: &[Finding],
    write: fn(&Finding, &mut dyn std::io::Write) -> std::io::Result<()>,
) -> String {
    let mut out = anstream::StripStream::new(Vec::new());
    findings
        .iter()
        .for_each(|finding| write(finding, &mut out).unwrap());
    String::from_utf8(out.into_inner()).unwrap()
}

const AS_TYPED: &str = "apiVersion: pointsman.dev/v1alpha1
kind: ServiceDomainMapping
metadata:
  name: web
spec:
  domain: https://example.test/
  servce: web
  internalPort: \"80\"
  plugins: [auth]
";

#[test]
fn every_slip_is_shown_at_once_with_its_line_and_its_fix() {
    let expected = r#"<text>:6: error[Invalid] ServiceDomainMapping default/web: spec.domain: "https://example.test/" has a scheme, port or path; write the bare name, such as example.test
     6 |   domain: https://example.test/
<text>:7: error[Invalid] ServiceDomainMapping default/web: spec.servce: is not a field; did you mean "service"?
     7 |   servce: web
<text>:8: error[Invalid] ServiceDomainMapping default/web: spec.internalPort: "80" is text; write the number without quotes: 80
     8 |   internalPort: "80"
<text>:9: error[Invalid] ServiceDomainMapping default/web: spec.plugins: is a list; write a map, such as {items: [{ref: ...}]}
     9 |   plugins: [auth]
"#;
    assert_eq!(printed(&findings(AS_TYPED), Finding::write_text), expected);
}

#[test]
fn a_github_annotation_stays_on_one_line() {
    let found = findings(&AS_TYPED.replace("name: web", "name: \"100%\\n::notice::x\""));
    let annotations = printed(&found, Finding::write_github);
    assert_eq!(annotations.lines().count(), found.len());
    assert!(
        annotations.starts_with(
            "::error file=<text>,line=4,title=Invalid::ServiceDomainMapping default/100%25%0A"
        ),
        "{annotations}"
    );
}

#[test]
fn a_snippet_shows_no_credential() {
    let found = findings(
        "apiVersion: pointsman.dev/v1alpha1\nkind: Upstream\nmetadata: {name: a}\nspec:
  endpoints:
    - url: https://user:hunter2@example.com
  headers:
    request:
      set:
        Bad Name: hunter2
    response: {remove: [a b], set: {X-Key: hunter2}}
  auth: hunter2",
    );
    let text = printed(&found, Finding::write_text);
    assert!(found.len() == 4 && !text.contains("hunter2"), "{text}");
}

#[test]
fn only_a_route_that_no_request_reaches_is_called_shadowed() {
    let route = |name: &str, host: &str, priority: i32, http: &str| {
        format!(
            "Route a/{name} {{upstream: web, hosts: [{host}.test], priority: {priority}, match: {{http: {{pathPrefix: /x, {http}}}}}}}\n"
        )
    };
    let lines = [
        "Upstream a/web {endpoints: [{service: web, port: 80}]}\n".into(),
        route("over", "a", 1, ""),
        route("hidden-exact", "a", 0, "pathSuffixMode: disabled"),
        route("exact", "b", 1, "pathSuffixMode: disabled"),
        route("keeps-the-rest", "b", 0, ""),
        route("get", "c", 2, "methods: [GET]"),
        route("put", "c", 2, "methods: [PUT]"),
        route("hidden-by-two", "c", 1, "methods: [GET, PUT]"),
        route("keeps-other-methods", "c", 0, ""),
        "Route a/egress {upstream: web, priority: 1, match: {http: {}}}\nRoute a/hidden-egress {upstream: web, match: {http: {}}}".into(),
    ];
    let found: Vec<_> = findings(&manifests(&lines.concat()))
        .into_iter()
        .map(|finding| format!("{} {}", finding.reason, finding.name))
        .collect();
    assert_eq!(
        found,
        [
            "Shadowed hidden-exact",
            "Shadowed hidden-by-two",
            "Shadowed hidden-egress"
        ]
    );
}

#[test]
fn in_a_diff_what_was_served_keeps_its_claim_and_its_last_accepted_spec() {
    let mapping = |name: &str, port: i32| {
        format!(
            "ServiceDomainMapping {name}/web {{domain: a.test, service: web, internalPort: {port}}}\n"
        )
    };
    let read = |lines: String| Manifests::parse(&manifests(&lines)).unwrap();
    let overlay = diff::between(
        &read(mapping("z", 80)),
        &read([mapping("a", 80), mapping("z", 0)].concat()),
        &settings(),
    );
    assert_eq!(overlay.before.table, overlay.after.table);
    assert!(
        overlay
            .after
            .verdicts
            .values()
            .all(|verdict| !verdict.refused.is_empty())
    );
}

#[test]
fn every_flag_has_a_variable() {
    Cli::command().debug_assert();
    for command in Cli::command().get_subcommands() {
        for flag in command.get_arguments().filter(|flag| !flag.is_positional()) {
            let variable = flag.get_env().unwrap_or_default().to_string_lossy();
            assert!(
                variable.starts_with("POINTSMAN_"),
                "{} --{}",
                command.get_name(),
                flag.get_id()
            );
        }
    }
}

#[test]
fn a_domain_cannot_be_given_another_name() {
    let [old, new] = ["a", "b"].map(|name| {
        Manifests::parse(&manifests(&format!(
            "Domain ns/main {{domain: {name}.example.com}}"
        )))
        .unwrap()
    });
    let after = diff::between(&old, &new, &settings()).after;
    let faults: Vec<_> = after
        .verdicts
        .values()
        .flat_map(|verdict| &verdict.refused)
        .map(|problem| problem.fault.to_string())
        .collect();
    assert_eq!(
        faults,
        [r#"spec.domain: cannot change from "a.example.com"; create a new Domain"#]
    );
}

#[test]
fn past_a_quota_of_routes_the_new_are_refused_and_the_served_stay() {
    let world = |limits: &str, routes: &[&str]| {
        let route = |(at, name)| {
            format!("Route {name} {{upstream: web, match: {{http: {{pathPrefix: /p{at}}}}}}}\n")
        };
        let rest = format!(
            "Tenant acme {{limits: {{{limits}}}}}\nTenant shop {{parent: acme}}
            ServiceDomainMapping shop/a {{domain: a.test, service: web, internalPort: 80}}"
        );
        Manifests::parse(&manifests(
            &(routes.iter().enumerate().map(route).collect::<String>() + rest.as_str()),
        ))
        .unwrap()
    };
    let refused = |old: &Manifests, new: &Manifests| -> Vec<_> {
        let verdicts = diff::between(old, new, &settings()).after.verdicts;
        let problems = verdicts
            .iter()
            .filter_map(|(key, verdict)| Some((key, verdict.refused.first()?)));
        problems
            .map(|(key, problem)| format!("{key} {}: {}", problem.reason, problem.fault.message))
            .collect()
    };
    let full = |name: &str| {
        let fix = "delete a Route, or raise the Tenant's limits.maxRoutesPerProject";
        [format!(
            "Route {name} QuotaExceeded: the quota of 1 is used up; {fix}"
        )]
    };
    let empty = Manifests::parse("").unwrap();
    let one = "maxRoutesPerProject: 1";
    let served = world("", &["shop/x", "shop/z"]);
    assert!(refused(&empty, &served).is_empty());
    assert_eq!(
        refused(&empty, &world(one, &["shop/x", "shop/z", "acme/z"])),
        full("shop/z")
    );
    assert_eq!(
        refused(&served, &world(one, &["shop/x", "shop/z", "shop/a"])),
        full("shop/a")
    );
}

/// The findings on one object, whose spec starts on line 5.
fn on_spec(kind: &str, spec: &str) -> Vec<String> {
    let head =
        format!("apiVersion: pointsman.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: a}}\nspec:\n");
    let web = manifests("Upstream default/web {endpoints: [{service: web, port: 80}]}");
    let found = findings(&format!("{head}{spec}\n{web}"));
    found
        .iter()
        .map(|found| {
            format!(
                "{} {:?} {} {}",
                found.line, found.severity, found.reason, found.message
            )
        })
        .collect()
}

#[test]
fn a_field_left_blank_is_a_finding() {
    let route = |more: &str| {
        on_spec(
            "Route",
            &format!("  upstream: web\n  match: {{http: {{}}}}\n{more}"),
        )
    };
    for hosts in [
        "  hosts:",
        "  hosts: # later",
        "  hosts:\n  # - a.test",
        "  hosts: null",
    ] {
        let expected = "7 Error Blank spec.hosts: is blank, which makes this an egress route; \
                        name a host, or remove the field if egress is meant";
        assert_eq!(route(hosts), [expected]);
    }
    let expected = "8 Warning Blank spec.plugins.items: is blank, so it counts as absent; fill it in, or remove it";
    assert_eq!(route("  plugins:\n    items: # later"), [expected]);
    assert!(route("  plugins: null").is_empty() && route("").is_empty());
}

#[test]
fn typographic_quotes_and_dashes_are_findings() {
    let mapping = |more: &str| {
        on_spec(
            "ServiceDomainMapping",
            &format!("  service: web\n  internalPort: 80\n  {more}"),
        )
    };
    for (typed, expected) in [
        (
            "domain: “a.test”",
            "7 Error Invalid spec.domain: has curly quotes, which YAML takes as part of the text",
        ),
        (
            "domain: ‘a.test’",
            "7 Error Invalid spec.domain: has curly quotes",
        ),
        (
            "domain: my–shop.test",
            "7 Error Invalid spec.domain: \"my–shop.test\" has '–' (U+2013), which is no part",
        ),
        (
            "domain: a.test\n  subdomain: «www»",
            "8 Error Invalid spec.subdomain: has curly quotes",
        ),
        (
            "domain: a.test\n  basePath: “/v1”",
            "8 Error Invalid spec.basePath: has curly quotes",
        ),
        (
            "domain: a.test\n  headers: {request: {set: {X-A: “b”}}}",
            "8 Warning CurlyQuotes spec.headers.request.set.X-A: has curly quotes",
        ),
    ] {
        let found = mapping(typed);
        assert!(
            found.len() == 1 && found[0].starts_with(expected),
            "{typed}: {found:?}"
        );
    }
    for name in [
        "Bücher.test",
        "हिन्दी.test",
        "col·legi.test",
        "例え。test",
        "i❤.test",
    ] {
        assert!(mapping(&format!("domain: {name}")).is_empty(), "{name}");
    }
}

#[test]
fn an_address_in_place_of_a_service_is_answered_with_the_fields_to_write() {
    let elsewhere = ", in an object of the namespace shop";
    for (typed, port, more) in [
        ("web:8080", "8080", ""),
        ("http://web:http/", "http", ""),
        ("web.shop.svc.cluster.local", "PORT", elsewhere),
        ("web.shop.svc:80", "80", elsewhere),
        ("shop/web", "PORT", elsewhere),
    ] {
        let advice = |field: &str| {
            format!("takes only a Service's name; write service: web and {field}: {port}{more}")
        };
        let found = on_spec(
            "ServiceDomainMapping",
            &format!("  domain: a.test\n  service: {typed}"),
        );
        assert!(
            found.contains(&format!(
                "6 Error Invalid spec.service: {}",
                advice("internalPort")
            )),
            "{found:?}"
        );
        let found = on_spec("Upstream", &format!("  endpoints:\n    - service: {typed}"));
        assert_eq!(
            found,
            [format!(
                "6 Error Invalid spec.endpoints[0].service: {}",
                advice("port")
            )]
        );
    }
}

#[test]
fn a_slip_in_a_gateway_or_its_route_is_found_and_another_controllers_is_left_alone() {
    let object = |kind: &str, spec: &str| {
        format!(
            "---\n{{apiVersion: gateway.networking.k8s.io/v1, kind: {kind}, metadata: {{name: a}}, spec: {spec}}}\n"
        )
    };
    let gateway = |class: &str, port: &str| {
        object(
            "Gateway",
            &format!(
                "{{gatewayClassName: {class}, listeners: [{{name: a, protocol: HTTP, port: {port}}}]}}"
            ),
        )
    };
    let route = object("HTTPRoute", "{parentRefs: [{name: a}], hostname: a.test}");
    let reasons = |text: String| {
        Vec::from_iter(
            findings(&text)
                .into_iter()
                .map(|it| format!("{} {}", it.kind, it.reason)),
        )
    };
    assert_eq!(
        reasons(gateway("pointsman-caddy", "'80'")),
        ["Gateway Invalid"]
    );
    assert_eq!(
        reasons(gateway("pointsman-caddy", "80") + route.as_str()),
        ["HTTPRoute UnsupportedValue"]
    );
    assert_eq!(reasons(gateway("istio", "'80'") + route.as_str()), [""; 0]);
}

#[test]
fn the_take_over_report_tells_what_another_namespace_set_for_the_whole_host() {
    let ingress = |namespace: &str, annotations: serde_json::Value| {
        let spec =
            crate::compiler::tests::gateways::ingress("nginx", "a.test", &format!("/{namespace}"));
        let metadata =
            serde_json::json!({"name": "web", "namespace": namespace, "annotations": annotations});
        serde_json::json!({"apiVersion": "networking.k8s.io/v1", "kind": "Ingress", "metadata": metadata, "spec": spec})
    };
    let guard = serde_json::json!({"nginx.ingress.kubernetes.io/server-snippet": "deny all;"});
    let objects = Manifests::parse(&format!(
        "{}{}",
        ingress("a", serde_json::json!({})),
        ingress("b", guard)
    ))
    .unwrap()
    .objects;
    let mut settings = settings();
    settings.ingress.classes = vec!["nginx".into()];
    let verdicts = serde_json::json!(super::ingress_report::verdicts(&objects.compile(&settings)));
    assert_eq!(verdicts[0]["verdict"], "differs");
    assert!(
        verdicts[0]["reasons"]
            .to_string()
            .contains("held for the whole host"),
        "{verdicts}"
    );
}
