//! What the tables hold.

use pointsman::internal::{RowCache, StoreError, tenant_id};
use sea_orm::ConnectionTrait;

use super::{Bench, SCRIPT, TABLES, World, key};
use crate::harness::{Database, json};

on_every_database!(
    every_kind_has_its_rows_and_takes_them_along_when_it_goes,
    only_what_changed_is_written,
    a_deleted_upstream_takes_its_routes_rows_and_leaves_the_routes,
    backends_are_updated_in_place_listed_in_order_and_unique,
    names_can_be_swapped_and_objects_replaced,
    positions_stay_contiguous,
    a_domains_rows_follow_its_verification_and_its_grants,
    a_plugin_remembers_its_last_use,
    the_last_accepted_spec_comes_back_whole,
);

async fn every_kind_has_its_rows_and_takes_them_along_when_it_goes(database: Database) {
    let mut bench = Bench::new(database, World::with_everything()).await;
    let uid = |name: &str| bench.world.observed[&key(name)].object.uid.to_string();
    for table in TABLES {
        assert_ne!(bench.count(table).await, 0, "{table}");
    }
    let shop = tenant_id("shop");
    let settings = bench
        .one(&format!(
            "organization_settings WHERE organization_id = '{shop}'"
        ))
        .await;
    assert_eq!(
        (
            &settings["max_domains"],
            &settings["auto_retry_interval_hours"]
        ),
        (&json!(7), &json!(6))
    );

    let mapping = bench
        .one("service_domain_mappings WHERE strip_path_enabled")
        .await;
    let columns = [
        "id",
        "host",
        "subdomain",
        "base_path",
        "internal_path",
        "internal_port",
    ]
    .map(|name| &mapping[name]);
    assert_eq!(
        json!(columns),
        json!([
            uid("ServiceDomainMapping/shop/api"),
            "api.myapp.com",
            "api",
            "/v1",
            "/api",
            3000
        ])
    );
    let grant = bench
        .one(&format!("project_domains WHERE project_id = '{shop}'"))
        .await;
    assert_eq!(mapping["project_domain_id"], grant["id"]);
    assert_eq!(
        bench.one("organization_domains").await["domain"],
        "myapp.com"
    );

    let route = bench
        .one("oagw_route WHERE match_type = 'http' AND enabled")
        .await;
    let columns = ["id", "tenant_id", "upstream_id"].map(|name| &route[name]);
    assert_eq!(
        json!(columns),
        json!([uid("Route/shop/charge"), shop, uid("Upstream/acme/billing")])
    );
    assert_eq!(
        bench.values("SELECT method FROM oagw_route_method").await,
        ["GET", "POST"]
    );
    assert_eq!(
        bench.one("oagw_route_http_match").await["path_prefix"],
        "/v1"
    );
    assert_eq!(
        bench.one("oagw_route_grpc_match WHERE method = '*'").await["service"],
        "pkg.Billing"
    );
    assert_eq!(
        bench
            .one("oagw_upstream WHERE auth_plugin_uuid IS NULL")
            .await["auth_sharing"],
        "inherit"
    );
    assert_eq!(
        bench
            .one("oagw_route_plugin WHERE plugin_uuid IS NULL")
            .await["plugin_ref"],
        "request-id"
    );
    let custom = bench.one("oagw_route_plugin WHERE position = 1").await;
    assert_eq!(
        [&custom["plugin_ref"], &custom["plugin_uuid"]],
        [&json!(uid("Plugin/acme/plans")); 2]
    );

    bench.world.observed.clear();
    bench.record().await;
    assert_eq!(bench.dump().await, [].into());
}

async fn only_what_changed_is_written(database: Database) {
    let mut bench = Bench::new(database, World::with_everything()).await;
    let id = bench.world.route("shop/edited", "billing", "/old");
    assert_eq!(bench.record().await, 1);
    let before = bench.dump().await;
    assert_eq!(bench.record().await, 0);

    // A restart: specs come from the store, and nothing is known of the rows.
    let memory = bench.store.load_memory().await.unwrap();
    let mut compiled = pointsman::internal::Compiled::default();
    compiled.memory = memory;
    bench.world.compiled = compiled.into();
    bench.row_cache = RowCache::read(&bench.store).await.unwrap();
    assert_eq!(bench.record().await, 0);
    assert_eq!(bench.dump().await, before);

    bench.world.route("shop/edited", "billing", "/new");
    assert_eq!(bench.record().await, 1);
    let after = bench.dump().await;
    let changed: Vec<_> = after.symmetric_difference(&before).collect();
    assert!(
        !changed.is_empty() && changed.iter().all(|(_, row)| row.contains(&id.to_string())),
        "{changed:?}"
    );
}

async fn a_deleted_upstream_takes_its_routes_rows_and_leaves_the_routes(database: Database) {
    let mut bench = Bench::new(database, World::with_everything()).await;
    bench.world.delete("Upstream/acme/billing");
    bench.record().await;
    for table in TABLES
        .iter()
        .filter(|table| table.starts_with("oagw_route") || table.starts_with("oagw_upstream"))
    {
        assert_eq!(bench.count(table).await, 0, "{table}");
    }
    assert_eq!(
        bench
            .values("SELECT name FROM objects WHERE kind = 'Route'")
            .await,
        ["charge", "rpc"]
    );

    let shadow = bench.world.upstream("shop/billing", json!({}));
    bench.record().await;
    assert_eq!(
        bench
            .count(&format!("oagw_route WHERE upstream_id = '{shadow}'"))
            .await,
        2
    );
    bench.database.execute("DELETE FROM oagw_upstream").await;
    assert_eq!(
        bench.count("oagw_route_method").await,
        0,
        "the database itself cascades"
    );
}

async fn backends_are_updated_in_place_listed_in_order_and_unique(database: Database) {
    let backend = |prefix: &str, url: &str| json!({"environment": "staging", "pathPrefix": prefix, "upstream": url});
    let mut world = World::default();
    for (name, prefix) in [
        ("a", "/b/*"),
        ("b", "/a/v1/*"),
        ("c", "/a/*"),
        ("d", "/B/*"),
    ] {
        world.put(
            &format!("EnvironmentBackend/shop/{name}"),
            backend(prefix, "https://one.example"),
        );
    }
    let mut bench = Bench::new(database, world).await;
    let listed = bench.store.backends("shop", "staging").await.unwrap();
    assert_eq!(
        listed.iter().map(|(prefix, _)| prefix).collect::<Vec<_>>(),
        ["/B/*", "/a/*", "/a/v1/*", "/b/*"]
    );
    assert_eq!(
        bench.store.backends("shop", "production").await.unwrap(),
        []
    );
    assert_eq!(bench.store.backends("blog", "staging").await.unwrap(), []);

    let before = bench
        .one("environment_backends WHERE path_prefix = '/b/*'")
        .await;
    bench.world.put(
        "EnvironmentBackend/shop/a",
        backend("/b/*", "https://two.example/base/"),
    );
    bench.world.put(
        "EnvironmentBackend/shop/loser",
        backend("/b/*", "https://three.example"),
    );
    bench.world.delete("EnvironmentBackend/shop/d");
    bench.record().await;
    let after = bench
        .one("environment_backends WHERE path_prefix = '/b/*'")
        .await;
    assert_eq!(
        (&after["id"], &after["upstream"]),
        (&before["id"], &json!("https://two.example/base/"))
    );
    assert_ne!(after["updated_at"], before["updated_at"]);
    assert_eq!(bench.count("environment_backends").await, 3);

    let connection = bench.database.connect().await.unwrap();
    let clash = connection
        .execute_unprepared("UPDATE environment_backends SET path_prefix = '/same/*'")
        .await;
    assert!(matches!(
        clash.map_err(StoreError::from),
        Err(StoreError::Duplicate(_))
    ));
    bench.database.execute("DELETE FROM environments").await;
    assert_eq!(bench.count("environment_backends").await, 0);
}

async fn names_can_be_swapped_and_objects_replaced(database: Database) {
    let mut bench = Bench::new(database, World::default()).await;
    bench.world.route("shop/r", "x", "/");
    for [first, second] in [["x", "y"], ["y", "x"], ["z", "y"], ["x", "z"]] {
        let ids = [("a", first), ("b", second)].map(|(name, word)| {
            let backend = json!({"pathPrefix": format!("/{word}/*"), "upstream": format!("https://{name}.example")});
            bench.world.put(&format!("EnvironmentBackend/shop/{name}"), backend);
            (word, bench.world.upstream(&format!("shop/{name}"), json!({"alias": word})))
        });
        bench.record().await;
        for (alias, id) in ids {
            assert_eq!(
                bench
                    .store
                    .resolve_upstream(&["shop"], alias)
                    .await
                    .unwrap(),
                Some(id)
            );
        }
        let holder: Vec<_> = ids
            .iter()
            .filter(|(alias, _)| *alias == "x")
            .map(|(_, id)| id.to_string())
            .collect();
        assert_eq!(
            bench.values("SELECT upstream_id FROM oagw_route").await,
            holder
        );
        let backends = bench.store.backends("shop", "default").await.unwrap();
        assert!(
            backends.len() == 2
                && backends.contains(&(format!("/{first}/*"), "https://a.example".into()))
        );
    }
    bench.world.delete("Upstream/shop/a");
    let successor = bench.world.upstream("shop/a", json!({"alias": "x"}));
    bench.record().await;
    assert_eq!(
        bench.values("SELECT upstream_id FROM oagw_route").await,
        [successor.to_string()]
    );
}

async fn positions_stay_contiguous(database: Database) {
    let mut bench = Bench::new(database, World::default()).await;
    for references in [
        &["request-id", "missing", "other"][..],
        &["other", "request-id"],
        &[],
    ] {
        let plugins = json!({"items": references.iter().map(|name| json!({"ref": name})).collect::<Vec<_>>()});
        bench.world.upstream("shop/u", json!({"plugins": plugins}));
        bench.world.put(
            "Route/shop/r",
            json!({"upstream": "u", "match": {"http": {}}, "plugins": plugins}),
        );
        bench.record().await;
        let wanted: Vec<_> = (0..)
            .zip(references)
            .map(|(at, name)| json!({"position": at, "plugin_ref": name}))
            .collect();
        for table in ["oagw_upstream_plugin", "oagw_route_plugin"] {
            let query = format!("SELECT position, plugin_ref FROM {table} ORDER BY position");
            assert_eq!(bench.database.query(&query).await, wanted);
        }
    }
}

async fn a_domains_rows_follow_its_verification_and_its_grants(database: Database) {
    let mut bench = Bench::new(database, World::with_everything()).await;
    assert_eq!(
        bench.one("organization_domains").await["verification_status"],
        "pending"
    );
    let record = json!({"name": "_pointsman-verify.myapp.com", "type": "TXT", "value": "pointsman-verify=abc"});
    let state = json!({"verificationStatus": "verified", "record": record, "retryAttempts": 2, "verifiedAt": "2026-01-02T03:04:05Z"});
    bench.world.set_status("Domain/acme/main", state);
    assert_eq!(bench.record().await, 1);
    let row = bench
        .one("organization_domains WHERE verified_at > '2026-01-01' AND next_retry_at IS NULL")
        .await;
    let columns = [
        "verification_status",
        "verification_token",
        "retry_attempts",
    ]
    .map(|name| &row[name]);
    assert_eq!(json!(columns), json!(["verified", "abc", 2]));
    assert_eq!(
        bench
            .count("service_domain_mappings WHERE project_domain_id IS NOT NULL")
            .await,
        1
    );

    bench
        .world
        .put("Domain/acme/main", json!({"domain": "MyApp.com."}));
    bench.record().await;
    assert_eq!(
        bench.values("SELECT project_id FROM project_domains").await,
        [tenant_id("acme").to_string()]
    );
    assert_eq!(
        bench
            .count("service_domain_mappings WHERE project_domain_id IS NULL")
            .await,
        1
    );
}

async fn a_plugin_remembers_its_last_use(database: Database) {
    let mut world = World::default();
    let plugin = world.put("Plugin/shop/p", json!({"type": "auth", "source": SCRIPT}));
    let mut bench = Bench::new(database, world).await;
    assert_eq!(
        bench
            .count("oagw_plugin WHERE last_used_at IS NULL AND gc_eligible_at IS NULL")
            .await,
        1
    );

    bench
        .world
        .upstream("shop/u", json!({"auth": {"ref": "p"}}));
    bench.record().await;
    assert_eq!(
        bench
            .store
            .plugin_bindings(&["shop"], plugin)
            .await
            .unwrap(),
        1
    );
    let in_use = bench
        .one("oagw_plugin WHERE last_used_at IS NOT NULL")
        .await;
    assert_eq!(bench.record().await, 0);

    bench.world.delete("Upstream/shop/u");
    bench.record().await;
    let released = bench.one("oagw_plugin WHERE used_by = 0").await;
    assert_ne!(released["last_used_at"], in_use["last_used_at"]);
    bench.world.set_status(
        "Plugin/shop/p",
        json!({"usedBy": 0, "gcEligibleAt": "2031-01-01T00:00:00Z"}),
    );
    bench.record().await;
    assert_eq!(
        bench
            .one("oagw_plugin WHERE gc_eligible_at > '2030-12-30'")
            .await["last_used_at"],
        released["last_used_at"]
    );
    assert_eq!(
        bench
            .store
            .plugin_bindings(&["shop"], plugin)
            .await
            .unwrap(),
        0
    );
}

async fn the_last_accepted_spec_comes_back_whole(database: Database) {
    let mut world = World::with_everything();
    let namespace = "n".repeat(63);
    let name = [
        "a".repeat(63),
        "b".repeat(63),
        "c".repeat(63),
        "d".repeat(61),
    ]
    .join(".");
    let odd = "'); DROP TABLE objects; -- \0 \\ ? $1 \u{1f682}";
    let source = format!("{SCRIPT} // \0{}", "\u{1f682}".repeat(60_000));
    let plugin = json!({"type": "guard", "source": source, "description": odd, "configSchema": {"title": odd}});
    world.put(&format!("Plugin/{namespace}/{name}"), plugin);
    let plugins = json!({"items": [{"ref": name, "config": {odd: odd}}]});
    let tags = json!([
        "tag",
        "Tag",
        "tag ",
        "t\u{e4}g",
        "tag",
        "\u{1f682}".repeat(128)
    ]);
    world.upstream(
        &format!("{namespace}/{name}"),
        json!({"tags": tags, "plugins": plugins}),
    );
    world.route(
        &format!("{namespace}/long"),
        &name,
        &format!("/{}", "\u{6f22}".repeat(255)),
    );
    let mut bench = Bench::new(database, world).await;
    assert!(
        bench
            .world
            .compiled
            .verdicts
            .values()
            .all(|verdict| verdict.refused.is_empty()),
        "{:?}",
        bench.world.compiled.verdicts
    );
    assert_eq!(
        (
            bench.count("oagw_upstream_tag").await,
            bench.count("oagw_plugin").await
        ),
        (6, 2)
    );
    assert_eq!(bench.count("oagw_route").await, 3);

    bench.world.put(
        "ServiceDomainMapping/shop/api",
        json!({"domain": "https://wrong/"}),
    );
    bench
        .world
        .put("Route/shop/never-accepted", json!({"upstream": 7}));
    bench.record().await;
    let row = bench.one("objects WHERE name = 'api'").await;
    assert_eq!(
        (&row["generation"], &row["accepted_generation"]),
        (&json!(2), &json!(1))
    );
    assert_eq!(
        bench.one("service_domain_mappings").await["base_path"],
        "/v1"
    );

    let stored = bench.store.load_memory().await.unwrap();
    assert_eq!(stored.len(), bench.world.observed.len() - 1);
    for (key, wanted) in &bench.world.compiled.memory {
        let [found, wanted] = [&stored[key], wanted].map(|accepted| {
            let object = &accepted.object;
            (
                &object.uid,
                object.generation,
                object.created,
                &object.spec,
                &accepted.hosts,
            )
        });
        assert!(found == wanted, "{key}");
    }
}
