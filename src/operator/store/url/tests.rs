use super::*;

/// The mode of each driver, or its error.
fn modes(query: &str) -> [String; 2] {
    let url = format!("x://user:canary@db.example/store?{query}");
    let postgres = postgres(&url).map(|servers| format!("{:?}", servers.options[0].get_ssl_mode()));
    let mysql = mysql(&url).map(|servers| format!("{:?}", servers.options[0].get_ssl_mode()));
    [postgres, mysql].map(|mode| mode.unwrap_or_else(|error| error.to_string()))
}

#[test]
fn each_spelling_that_asks_for_tls_gets_it() {
    let ca = concat!("sslrootcert=", env!("CARGO_MANIFEST_DIR"), "/Cargo.toml");
    for (expected, queries) in [
        (
            ["Prefer", "Preferred"],
            &["", "channel_binding=prefer", "ssl=false", "pgbouncer=true"][..],
        ),
        (
            ["Require", "Required"],
            &[
                "sslmode=require",
                "sslMode=REQUIRED",
                "useSSL=true",
                "tls=skip-verify",
                "ssl=true&sslmode=require",
            ],
        ),
        (
            ["Require", "Required"],
            &["requireSSL=true&ssl-mode=disabled", "ssl=require"],
        ),
        (
            ["VerifyCa", "VerifyCa"],
            &[
                ca,
                &format!("sslmode=require&{ca}"),
                "useSSL=true&verifyServerCertificate=true",
            ],
        ),
        (
            ["VerifyFull", "VerifyIdentity"],
            &[
                "sslrootcert=system",
                "sslmode=verify-full&sslrootcert=system",
                "ssl_mode=VERIFY_IDENTITY",
            ],
        ),
        (
            ["VerifyFull", "VerifyIdentity"],
            &[
                "ssl=true",
                "tls=true",
                "sslaccept=strict",
                r#"ssl={"rejectUnauthorized":true}"#,
            ],
        ),
    ] {
        queries
            .iter()
            .for_each(|query| assert_eq!(modes(query), expected, "{query}"));
    }
}

#[test]
fn what_cannot_be_honoured_is_refused_by_its_name() {
    let queries = "channel_binding=require channelBinding=require gssencmode=require require_auth=scram-sha-256 sslcrl=canary \
        sslpassword=canary ssl_min_protocol_version=TLSv1.3 sslnegotiation=direct sslmode=canary tls=canary sslrootcert=/canary \
        sslrootcert=system&sslmode=require trustCertificateKeyStoreUrl=canary allowPublicKeyRetrieval=false";
    for query in queries.split_whitespace() {
        for error in modes(query) {
            assert!(
                error.contains(&format!("{:?}", query.split('=').next().unwrap())),
                "{query}: {error}"
            );
            assert!(!error.contains("canary"), "{error}");
        }
    }
}

#[test]
fn another_unknown_parameter_gets_a_warning() {
    let warnings = postgres("postgres://db/store?pool_timeout=canary&application_name=a")
        .unwrap()
        .warnings;
    assert!(
        matches!(&warnings[..], [only] if only.contains("pool_timeout") && !only.contains("canary")),
        "{warnings:?}"
    );
}

#[test]
fn several_hosts_and_sockets_are_read() {
    let places = |url: &str| {
        let place = |options: &sea_orm::sqlx::postgres::PgConnectOptions| {
            assert_eq!(
                (options.get_username(), options.get_database()),
                ("a@b", Some("store"))
            );
            options.get_socket().map_or(
                format!("{}:{}", options.get_host(), options.get_port()),
                |dir| dir.display().to_string(),
            )
        };
        postgres(url)
            .unwrap()
            .options
            .iter()
            .map(place)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        places("postgres://a%40b:p@one:1,two:2/store?target_session_attrs=read-write"),
        ["one:1", "two:2"]
    );
    assert_eq!(
        places("jdbc:postgresql:///store?user=a@b&host=one,two&port=1,2"),
        ["one:1", "two:2"]
    );
    assert_eq!(
        places("postgresql://a%40b:p@/store?host=/cloudsql/p:region:i"),
        ["/cloudsql/p:region:i"]
    );
    assert_eq!(
        [scheme("jdbc:mysql://a"), scheme("postgresql+asyncpg://a")],
        ["mysql", "postgresql"]
    );
}
