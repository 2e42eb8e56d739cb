//! The sharing table, on a tree of three levels.

use super::*;

const MODES: [&str; 3] = ["private", "inherit", "enforce"];

struct Tree {
    stack: &'static Stack,
    root: Namespace,
    middle: Namespace,
    leaf: Namespace,
    /// From the root down.
    tokens: Vec<String>,
    vendor: Backend,
}

impl Tree {
    async fn new() -> Self {
        let stack = Stack::shared().await;
        let root = stack.namespace().await;
        root.put("Tenant", &root.name, json!({})).await;
        let middle = child_of(&root).await;
        let leaf = child_of(&middle).await;
        let mut tokens = Vec::new();
        for (ns, key) in [(&root, "root"), (&middle, "middle"), (&leaf, "leaf")] {
            // One name at every level, so that a Secret read from the wrong namespace shows.
            ns.secret("key", &[("value", key)]).await;
            tokens.push(egress_token(ns).await);
        }
        Self {
            stack,
            root,
            middle,
            leaf,
            tokens,
            vendor: Backend::start("vendor"),
        }
    }

    /// An Upstream of the root, with an egress route.
    async fn offer(&self, alias: &str, policy: Value) {
        upstream(&self.root, alias, &self.vendor, policy).await;
        egress_route(&self.root, alias, alias, "/", json!({})).await;
    }

    /// Holds what each level sees, from the root down, to `expected` on both proxies.
    async fn expect(&self, path: &str, expected: [&str; 3], look: impl AsyncFn(Request) -> String) {
        for gateway in &self.stack.gateways {
            let mut seen = Vec::new();
            for token in &self.tokens {
                seen.push(look(gateway.egress(&format!("/proxy/{path}")).bearer(token)).await);
            }
            assert_eq!(seen, expected, "{path} on {gateway}");
        }
    }
}

/// The backend that answered and the header that it got, or the refusal.
async fn header(request: Request, name: &str) -> String {
    let response = request.send().await;
    let seen = |echo: Echo| {
        format!(
            "{} {}",
            echo.name,
            echo.header(name).unwrap_or("none").replace("Bearer ", "")
        )
    };
    response.try_echo().map_or_else(|| refusal(&response), seen)
}

async fn credential(request: Request) -> String {
    header(request, "authorization").await
}

#[tokio::test]
async fn a_credential_passes_down_as_its_sharing_says() {
    let tree = Tree::new().await;
    for mode in MODES {
        for alias in [mode.to_owned(), format!("{mode}-own")] {
            tree.offer(&alias, json!({"auth": bearer("key", mode)}))
                .await;
        }
    }
    settle(&tree.root).await;
    for mode in MODES {
        tree.middle
            .put(
                "Upstream",
                &format!("{mode}-own"),
                json!({"auth": bearer("key", "inherit")}),
            )
            .await;
    }
    tree.middle
        .wait("upstream/enforce-own", "Accepted=False/Enforced")
        .await;
    tree.middle.programmed("upstream/private-own").await;
    tree.middle.programmed("upstream/inherit-own").await;

    let overridden = ["vendor root", "vendor middle", "vendor middle"];
    tree.expect(
        "private",
        ["vendor root", "vendor none", "vendor none"],
        credential,
    )
    .await;
    tree.expect("inherit", ["vendor root"; 3], credential).await;
    tree.expect("enforce", ["vendor root"; 3], credential).await;
    tree.expect("private-own", overridden, credential).await;
    tree.expect("inherit-own", overridden, credential).await;
    tree.expect("enforce-own", ["vendor root"; 3], credential)
        .await;
}

#[tokio::test]
async fn a_credential_never_follows_its_alias_to_a_descendants_endpoint() {
    let tree = Tree::new().await;
    let own = Backend::start("own");
    for mode in MODES {
        tree.offer(mode, json!({"auth": bearer("key", mode)})).await;
    }
    settle(&tree.root).await;
    for mode in MODES {
        upstream(&tree.leaf, mode, &own, json!({})).await;
    }
    tree.leaf.programmed("upstream/private").await;
    tree.expect(
        "private",
        ["vendor root", "vendor none", "own none"],
        credential,
    )
    .await;
    for mode in ["inherit", "enforce"] {
        tree.leaf
            .wait(
                &format!("upstream/{mode}"),
                "Accepted=False/CredentialScope",
            )
            .await;
        tree.expect(mode, ["vendor root"; 3], credential).await;
    }

    upstream(
        &tree.leaf,
        "inherit",
        &own,
        json!({"auth": {"ref": "noop"}}),
    )
    .await;
    tree.leaf.programmed("upstream/inherit").await;
    tree.expect(
        "inherit",
        ["vendor root", "vendor root", "own none"],
        credential,
    )
    .await;

    // The shadow was accepted first, and its ancestor starts to share later.
    tree.offer("private", json!({"auth": bearer("key", "enforce")}))
        .await;
    tree.root.programmed("upstream/private").await;
    tree.leaf
        .wait("upstream/private", "Accepted=False/CredentialScope")
        .await;
    tree.expect(
        "private",
        ["vendor root", "vendor root", "503 credential_unavailable"],
        credential,
    )
    .await;
}

#[tokio::test]
async fn a_rate_limit_passes_down_as_its_sharing_says() {
    let tree = Tree::new().await;
    let limit = |rate: u32, sharing: &str| json!({"rateLimit": {"sharing": sharing, "rate": rate, "window": "day"}});
    for mode in MODES {
        tree.offer(mode, limit(2, mode)).await;
        tree.offer(&format!("{mode}-own"), limit(2, mode)).await;
        upstream(
            &tree.middle,
            &format!("{mode}-own"),
            &tree.vendor,
            limit(4, "inherit"),
        )
        .await;
        tree.leaf.put("Upstream", mode, json!({})).await;
    }
    tree.leaf
        .put("Upstream", "enforce-own", limit(1, "private"))
        .await;
    let shared = json!({"sharing": "enforce", "rate": 8, "window": "day", "scope": "global"});
    tree.offer("global", json!({"rateLimit": shared})).await;
    for ns in [&tree.root, &tree.middle, &tree.leaf] {
        settle(ns).await;
    }
    // A limit holds for both gateways together, so they take turns.
    let mut gateways = tree.stack.gateways.iter().cycle();
    for (alias, expected) in [
        ("private", [2, 6, 6]),
        ("inherit", [2, 2, 2]),
        ("enforce", [2, 2, 2]),
        ("private-own", [2, 4, 4]),
        ("inherit-own", [2, 4, 4]),
        ("enforce-own", [2, 2, 1]),
        ("global", [6, 2, 0]),
    ] {
        let mut seen = Vec::new();
        for (token, gateway) in tree.tokens.iter().zip(&mut gateways) {
            seen.push(passes(gateway.egress(&format!("/proxy/{alias}")).bearer(token)).await);
        }
        assert_eq!(seen, expected, "{alias}");
    }
}

#[tokio::test]
async fn plugins_pass_down_as_their_sharing_says() {
    let tree = Tree::new().await;
    let mark = "request.set_header(`x-trail`, request.header(`x-trail`) + config.mark);";
    script(&tree.root, "mark", "transform", mark).await;
    // A Plugin of the same name further down does not replace the one that the root binds.
    script(
        &tree.leaf,
        "mark",
        "transform",
        "request.set_header(`x-trail`, `hijacked`);",
    )
    .await;
    script(&tree.leaf, "sign", "transform", mark).await;
    let marks = |plugin: &str, mark: &str, sharing: &str| json!({"plugins": {"sharing": sharing, "items": [{"ref": plugin, "config": {"mark": mark}}]}});
    for mode in MODES {
        let own = format!("{mode}-own");
        tree.offer(mode, marks("mark", "R", mode)).await;
        tree.offer(&own, marks("mark", "R", mode)).await;
        upstream(
            &tree.middle,
            &own,
            &tree.vendor,
            marks("mark", "M", "inherit"),
        )
        .await;
        tree.leaf
            .put("Upstream", &own, marks("sign", "L", "private"))
            .await;
    }
    for ns in [&tree.root, &tree.middle, &tree.leaf] {
        settle(ns).await;
    }
    for (alias, expected) in [
        ("private", ["vendor R", "vendor none", "vendor none"]),
        ("inherit", ["vendor R"; 3]),
        ("enforce", ["vendor R"; 3]),
        ("private-own", ["vendor R", "vendor M", "vendor ML"]),
        ("inherit-own", ["vendor R", "vendor M", "vendor ML"]),
        ("enforce-own", ["vendor R", "vendor RM", "vendor RML"]),
    ] {
        tree.expect(alias, expected, async |request| {
            header(request, "x-trail").await
        })
        .await;
    }
}

#[tokio::test]
async fn a_descendants_route_cannot_escape_what_an_ancestors_route_enforces() {
    let tree = Tree::new().await;
    let names = |level: &str| json!({"headers": {"request": {"set": {"X-Route": level}}}});
    upstream(&tree.root, "billing", &tree.vendor, json!({})).await;
    for mode in MODES {
        let guard = json!({"sharing": mode, "items": [{"ref": "required-headers", "config": {"names": ["X-Order"]}}]});
        let prefix = format!("/{mode}");
        egress_route(
            &tree.root,
            mode,
            "billing",
            &prefix,
            merged(names("root"), json!({"plugins": guard})),
        )
        .await;
        egress_route(&tree.middle, mode, "billing", &prefix, names("middle")).await;
        egress_route(
            &tree.leaf,
            mode,
            "billing",
            &format!("{prefix}/deep"),
            names("leaf"),
        )
        .await;
    }
    for ns in [&tree.root, &tree.middle, &tree.leaf] {
        settle(ns).await;
    }
    let refused = "400 missing_header";
    let route = async |request| header(request, "x-route").await;
    tree.expect(
        "billing/private/deep",
        [refused, "vendor middle", "vendor leaf"],
        route,
    )
    .await;
    tree.expect("billing/inherit", [refused; 3], route).await;
    tree.expect("billing/enforce/deep", [refused; 3], route)
        .await;
    let with_order = async |request: Request| route(request.header("X-Order", "1")).await;
    tree.expect(
        "billing/enforce/deep",
        ["vendor root", "vendor middle", "vendor leaf"],
        with_order,
    )
    .await;
}

#[tokio::test]
async fn an_alias_reaches_only_descendants_and_disabling_it_stops_them_all() {
    let tree = Tree::new().await;
    let auth = merged(bearer("key", "inherit"), json!({"use": {"hosts": true}}));
    upstream(&tree.middle, "inner", &tree.vendor, json!({"auth": auth})).await;
    egress_route(&tree.middle, "inner", "inner", "/", json!({})).await;
    route(&tree.leaf, "pay", "inner", json!({})).await;
    let sibling = child_of(&tree.root).await;
    settle(&tree.middle).await;
    settle(&tree.leaf).await;
    tree.expect(
        "inner",
        ["404 route_not_found", "vendor middle", "vendor middle"],
        credential,
    )
    .await;
    for gateway in &tree.stack.gateways {
        let request = gateway
            .egress("/proxy/inner")
            .bearer(&egress_token(&sibling).await);
        assert_eq!(
            credential(request).await,
            "404 route_not_found",
            "{gateway}"
        );
        assert_eq!(
            credential(gateway.http(&tree.leaf.host("app"), "/pay")).await,
            "vendor middle",
            "{gateway}"
        );
    }

    tree.offer("inner", json!({"enabled": false})).await;
    settle(&tree.root).await;
    tree.expect("inner", ["503 upstream_disabled"; 3], credential)
        .await;
}
