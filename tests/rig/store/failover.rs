//! A real primary and standby swap roles, and a password is rotated, while the operator takes writes.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use futures::future::join_all;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
};

use crate::harness::*;

/// What the docs promise.
const RECOVERY: Duration = Duration::from_secs(10);
/// As many as the pool has connections.
const WRITERS: usize = 10;

/// The statuses of writes that are sent together.
async fn write(operator: &Operator) -> Vec<u16> {
    let one = async |_| {
        operator
            .api("POST", "/projects")
            .json(&json!({"name": unique("Plan ")}))
            .send()
            .await
            .status
    };
    join_all((0..WRITERS).map(one)).await
}

async fn all_succeed(operator: &Operator) -> Result<(), Vec<u16>> {
    let statuses = write(operator).await;
    if statuses == [201; WRITERS] {
        Ok(())
    } else {
        Err(statuses)
    }
}

async fn recovers(operator: &Operator, from: &str) {
    let start = Instant::now();
    eventually_within(RECOVERY, "every write to succeed", async || {
        all_succeed(operator).await
    })
    .await;
    println!("all writes succeeded {:?} after {from}", start.elapsed());
    for _ in 0..5 {
        all_succeed(operator).await.unwrap();
    }
}

async fn store_is(operator: &Operator, up: bool) {
    let is_up = async || operator.metrics().await.get("pointsman_store_up", &[]) == 1.0;
    eventually(&format!("pointsman_store_up to be {up}"), async || {
        is_up().await == up
    })
    .await;
}

async fn under_writes(operator: &Operator, change: impl Future<Output = ()>) {
    let load = async {
        for _ in 0..1000 {
            write(operator).await;
        }
    };
    tokio::select! {
        () = change => {}
        () = load => panic!("the change outlasted the load"),
    }
}

/// As a Service does, it sends new connections to the port that it is given, and leaves open ones alone.
async fn balancer(port: u16) -> (SocketAddr, watch::Sender<u16>) {
    let address = free_address();
    let (sender, target) = watch::channel(port);
    let listener = TcpListener::bind(address).await.unwrap();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let port = *target.borrow();
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(
                    &mut client,
                    &mut TcpStream::connect(("127.0.0.1", port)).await?,
                )
                .await
            });
        }
    });
    (address, sender)
}

#[tokio::test]
async fn writes_follow_the_primary_by_a_url_with_two_hosts_and_behind_one_address() {
    let first = Postgres::start().await;
    let second = first.standby().await;
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", second.port(), first.port());
    let both = Database::at(format!(
        "postgres://postgres@{hosts}/postgres?target_session_attrs=read-write"
    ));
    let stack = Stack::builder().gateways(&[]).database(&both).start().await;
    let operator = &stack.operator;
    recovers(operator, "the start").await;
    under_writes(operator, async {
        first.follow(&second).await;
        second.promote().await;
    })
    .await;
    recovers(operator, "a swap, with two hosts").await;
    operator.process.stop().await;

    let (address, target) = balancer(second.port()).await;
    let url = format!("postgres://postgres@{address}/postgres");
    let operator = &Operator::start(operator.launch().env("POINTSMAN_DATABASE_URL", url)).await;
    recovers(operator, "the start").await;
    under_writes(operator, async {
        second.follow(&first).await;
        first.promote().await;
    })
    .await;
    // The old primary answers at the address, so the pool fills with connections that cannot write.
    assert_eq!(write(operator).await, [503; WRITERS]);
    store_is(operator, false).await;
    target.send_replace(first.port());
    recovers(operator, "a swap, behind one address").await;
    store_is(operator, true).await;
}

#[tokio::test]
async fn a_rotated_password_needs_no_restart_whichever_side_learns_it_first() {
    let server = Postgres::start().await;
    let admin = &server.database;
    admin
        .execute("CREATE ROLE app LOGIN PASSWORD 'canary-1'; CREATE SCHEMA app AUTHORIZATION app")
        .await;
    server.ask_for_password("app").await;
    let file = scratch_dir("database-url").join("url");
    let mount = |password: &str| {
        let next = file.with_extension("next");
        std::fs::write(
            &next,
            format!(
                "postgres://app:{password}@127.0.0.1:{}/postgres\n",
                server.port()
            ),
        )
        .unwrap();
        std::fs::rename(next, &file).unwrap();
    };
    let rotate = async |password: &str| {
        let cut = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'app'";
        admin
            .execute(&format!("ALTER ROLE app PASSWORD '{password}'"))
            .await;
        admin.execute(cut).await;
    };
    mount("canary-1");
    let stack = Stack::builder()
        .gateways(&[])
        .operator_args(["--database-url-file".as_ref(), file.as_os_str()]);
    let stack = stack.start().await;
    let operator = &stack.operator;
    eventually("writes", async || all_succeed(operator).await).await;

    rotate("canary-2").await;
    store_is(operator, false).await;
    mount("canary-2");
    eventually("writes", async || all_succeed(operator).await).await;

    mount("canary-3");
    eventually("the new one to be tried", async || {
        operator.process.log().contains("earlier ones stay in use")
    })
    .await;
    all_succeed(operator).await.unwrap();
    rotate("canary-3").await;
    eventually("writes", async || all_succeed(operator).await).await;
    assert!(!operator.process.log().contains("canary"));
}
