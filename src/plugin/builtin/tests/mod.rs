mod callers;
mod credentials;
mod guards;
mod jwt;

use serde_json::{Value, json};

use super::{BUILTINS, check_builtin};
use crate::plugin::testing::secret_ref;

fn faults(name: &str, config: &Value) -> String {
    check_builtin(name, config)
        .unwrap_err()
        .iter()
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join("\n")
}

#[test]
fn no_built_in_takes_a_secret_inline_or_repeats_one() {
    for (name, _) in BUILTINS {
        let found = faults(name, &json!({"token": "hunter2"}));
        assert!(
            found.contains("token: is not an option; put the value in a Secret"),
            "{name}: {found}"
        );
        assert!(!found.contains("hunter2"));
    }
    let found = faults("bearer", &json!({"secretRef": "hunter2"}));
    assert_eq!(
        found,
        "secretRef: must name a Secret of this namespace; write {name: SECRET, key: KEY}"
    );
    assert!(
        !faults(
            "forward-auth",
            &json!({"url": "https://me:hunter2@auth.test"})
        )
        .contains("hunter2")
    );
}

#[test]
fn a_bad_config_names_the_field_and_the_fix() {
    let secret = secret_ref();
    for (name, config, expected) in [
        (
            "bearer",
            json!({"secretRef": {"name": "a"}}),
            "secretRef.key: is required",
        ),
        (
            "apikey",
            json!({"secretRef": secret, "header": "Host"}),
            "header: \"Host\" is managed by the gateway",
        ),
        (
            "basic",
            json!({"secretRef": secret, "username": "a:b"}),
            "username: has a colon",
        ),
        (
            "required-headers",
            json!({"name": ["A"]}),
            "name: is not an option; the options are names",
        ),
        (
            "required-headers",
            json!({"names": ["A, B"]}),
            "names[0]: \"A, B\" is not a header name",
        ),
        (
            "ip-allowlist",
            json!({"cidrs": []}),
            "cidrs: the value has less than 1 item",
        ),
        (
            "ip-allowlist",
            json!({"cidrs": ["192.0.2.0/33"]}),
            "cidrs[0]: \"192.0.2.0/33\" is not an address",
        ),
        ("jwt", json!({}), "set one of jwksUrl and secretRef"),
        (
            "jwt",
            json!({"secretRef": secret, "algorithms": ["none"]}),
            "algorithms[0]: \"none\" is not an algorithm",
        ),
        (
            "forward-auth",
            json!({"url": "auth.test"}),
            "url: \"auth.test\" is not an absolute URL",
        ),
        (
            "forward-auth",
            json!({"url": "http://auth.test", "timeout": "1h"}),
            "timeout: \"1h\" is not a duration",
        ),
        (
            "forward-auth",
            json!({"url": "http://a.test", "timeout": "18446744073709551615s1000ms"}),
            "not a duration",
        ),
        (
            "request-id",
            json!({"header": "X-Pointsman-Target"}),
            "is managed by the gateway",
        ),
    ] {
        let found = faults(name, &config);
        assert!(found.contains(expected), "{name}: {found}");
    }
}

#[test]
fn a_key_set_from_a_url_needs_to_be_told_whose_tokens_pass() {
    let with =
        |option: &str, value: Value| json!({"jwksUrl": "https://id.test/keys", option: value});
    for config in [
        with("issuer", json!("https://id.test")),
        with("audiences", json!([])),
        with("requiredClaims", json!({})),
        with("anyAudience", json!(false)),
    ] {
        assert!(
            faults("jwt", &config)
                .ends_with("set audiences or requiredClaims, or else anyAudience: true")
        );
    }
    assert!(
        faults("jwt", &with("requiredClaims", json!({"aud": []})))
            .starts_with("requiredClaims.aud")
    );
    for config in [
        with("audiences", json!(["shop"])),
        with("requiredClaims", json!({"client_id": "shop"})),
        with("anyAudience", json!(true)),
        json!({"secretRef": secret_ref()}),
    ] {
        assert!(check_builtin("jwt", &config).is_ok(), "{config}");
    }
    let both = json!({"secretRef": secret_ref(), "audiences": ["shop"], "anyAudience": true});
    assert!(faults("jwt", &both).starts_with("anyAudience: contradicts"));
}

#[test]
fn a_config_tells_the_compiler_its_secrets_and_hosts() {
    let config = json!({"tokenUrl": "https://ID.test/token?p=a", "clientId": "me", "secretRef": secret_ref()});
    let needs = check_builtin("oauth2-client-credentials", &config).unwrap();
    assert_eq!(needs.hosts, [("tokenUrl".to_owned(), "id.test".to_owned())]);
    assert_eq!(json!(needs.secrets), json!([secret_ref()]));
}
