//! Traces, as a real OpenTelemetry collector gets them.

use super::*;

const CLIENT_SPAN: &str = "00f067aa0ba902b7";

/// Its fields and attributes.
type Span = BTreeMap<String, String>;

async fn collector() -> (Process, String) {
    let address = free_address();
    let file = scratch_dir("otelcol").join("config.yaml");
    let config = json!({
        "receivers": {"otlp": {"protocols": {"http": {"endpoint": address}}}},
        "exporters": {"debug": {"verbosity": "detailed", "use_internal_logger": false}},
        "service": {"pipelines": {"traces": {"receivers": ["otlp"], "exporters": ["debug"]}}},
    });
    std::fs::write(&file, config.to_string()).unwrap();
    let process = Launch::new("otelcol", part("otelcol"))
        .arg("--config")
        .arg(file)
        .start();
    Request::new(address, "localhost", "/").until(404).await;
    (process, format!("http://{address}"))
}

/// Those of a trace that the collector has printed.
fn spans(collector: &Process, trace: &str) -> Vec<Span> {
    let field = |line: &str| {
        line.split_once(':').map(|(name, value)| {
            (
                name.trim_matches([' ', '-', '>']).into(),
                value.trim().into(),
            )
        })
    };
    let all = collector.log();
    let each = all.split("Span #").filter(|span| span.contains(trace));
    each.map(|span| span.lines().filter_map(field).collect())
        .collect()
}

/// The spans from the one that the backend is told of up to `root`.
async fn chain(collector: &Process, traceparent: &str, root: &str) -> Vec<Span> {
    let ids: Vec<_> = traceparent.split('-').collect();
    eventually("a whole trace", async || {
        let spans = spans(collector, ids[1]);
        let mut chain = Vec::new();
        let mut next = ids[2].to_owned();
        while next != root {
            let span = spans
                .iter()
                .find(|span| span["ID"] == next)
                .ok_or(spans.clone())?;
            next.clone_from(&span["Parent ID"]);
            chain.push(span.clone());
        }
        Ok::<_, Vec<_>>(chain)
    })
    .await
}

#[tokio::test]
async fn a_clients_trace_goes_on_through_proxy_and_agent_under_the_objects_name() {
    let (collector, url) = collector().await;
    let stack = Stack::builder()
        .env("POINTSMAN_OTLP_ENDPOINT", &url)
        .env("POINTSMAN_TRACE_RATIO", "0.5");
    let stack = stack.env("POINTSMAN_ACCESS_LOG", "true").start().await;
    let shop = Shop::open(&stack).await;
    let mut sent = Vec::new();
    let mut failed = Vec::new();
    let mut drawn = Vec::new();
    for gateway in &stack.gateways {
        let traced = |path: &str| {
            let trace = uuid::Uuid::new_v4().simple().to_string();
            (
                shop.request(gateway, path)
                    .header("traceparent", format!("00-{trace}-{CLIENT_SPAN}-01")),
                trace,
            )
        };
        for (name, path, last) in [
            ("cart", "/cart", "proxy"),
            ("sale", "/list?sale=1", "proxy"),
            ("open", "/open", "agent"),
        ] {
            let (request, trace) = traced(path);
            let passed = request
                .send()
                .await
                .echo()
                .header("traceparent")
                .unwrap()
                .to_owned();
            assert!(passed.contains(&trace), "{gateway} {name}: {passed}");
            sent.push((gateway, name, last, passed));
        }
        let (request, trace) = traced("/dead");
        assert_eq!(request.send().await.status, 502);
        failed.push(trace);

        let mut passed = Vec::new();
        for path in ["/cart", "/open"].repeat(30) {
            passed.push(
                shop.request(gateway, path)
                    .send()
                    .await
                    .echo()
                    .header("traceparent")
                    .unwrap()
                    .to_owned(),
            );
        }
        let (recorded, left_out): (Vec<_>, Vec<_>) =
            passed.into_iter().partition(|it| it.ends_with(['1', '3']));
        assert!(
            recorded.len() >= 10 && left_out.len() >= 10,
            "{gateway}: {recorded:?}"
        );
        drawn.push((recorded, left_out));
    }

    for (gateway, name, last, passed) in sent {
        let chain = chain(&collector, &passed, CLIENT_SPAN).await;
        assert!(
            chain
                .iter()
                .all(|span| span["Name"] == format!("Route shop/{name}")),
            "{gateway}: {chain:?}"
        );
        let components =
            [&chain[0], chain.last().unwrap()].map(|span| span["pointsman.component"].clone());
        let expected = if gateway.has_proxy() {
            [last, "proxy"]
        } else {
            ["agent"; 2]
        };
        assert_eq!(
            components,
            expected.map(|it| format!("Str({it})")),
            "{gateway}"
        );
        assert!(
            access_log(gateway)
                .iter()
                .any(|line| line["trace_id"] == chain[0]["Trace ID"] && line["name"] == name)
        );
    }
    for trace in failed {
        let root = async || {
            spans(&collector, &trace)
                .into_iter()
                .find(|span| span["Parent ID"] == CLIENT_SPAN)
        };
        let root = eventually("the failed request's span", root).await;
        assert_eq!(
            [&root["Status code"], &root["http.response.status_code"]],
            ["Error", "Int(502)"]
        );
    }
    for (recorded, left_out) in drawn {
        for passed in recorded {
            chain(&collector, &passed, "").await;
        }
        assert!(
            left_out
                .iter()
                .all(|passed| spans(&collector, &passed[3..35]).is_empty())
        );
    }
    assert!(!collector.log().contains(CANARY) && !collector.log().contains("pointsman.invalid"));
    assert_no_canary(&stack);
}

#[tokio::test]
async fn flags_that_cannot_work_are_refused_by_name() {
    let agent = pointsman()
        .args(["agent", "--engine=caddy", "--init", "--run-dir"])
        .arg(scratch_dir("run"));
    for (flag, expected) in [
        ("--otlp-endpoint=collector:4317", "no http or https URL"),
        ("--trace-ratio=0.1", "no effect without --otlp-endpoint"),
        ("--trace-ratio=10", "from 0 to 1"),
    ] {
        let error = agent.clone().arg(flag).try_run().await.unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}
