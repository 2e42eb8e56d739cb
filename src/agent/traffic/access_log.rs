//! One JSON line a request. A thread of its own writes them, so that a slow reader holds up nothing else.

use std::{io::Write, net::IpAddr};

use chrono::SecondsFormat;
use prometheus_client::{metrics::counter::Counter, registry::Registry};
use serde::Serialize;
use tokio::sync::{mpsc, oneshot};

use super::{Finished, counters::Owner, exposition::labels};

/// Some seconds of a busy gateway's requests. Each takes 3 KiB at most.
const QUEUE_LENGTH: usize = 16_384;
/// A pipe takes this much in one piece, so no other writer's text comes into a line.
const WRITE_BYTES: usize = 4096;

enum Message {
    Request(Box<Finished>),
    Flush(oneshot::Sender<()>),
}

pub struct AccessLog {
    queue: mpsc::Sender<Message>,
    dropped: Counter,
}

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    client: Option<IpAddr>,
    method: &'a str,
    host: &'a str,
    path: &'a str,
    status: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    grpc_status: Option<u8>,
    seconds: f64,
    bytes: u64,
    kind: &'a str,
    namespace: &'a str,
    name: &'a str,
    endpoint: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    consumer: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trace_id: Option<String>,
}

impl AccessLog {
    pub fn start(out: impl Write + Send + 'static, registry: &mut Registry) -> Self {
        let (queue, queued) = mpsc::channel(QUEUE_LENGTH);
        let dropped = Counter::default();
        let help =
            "Lines of the access log that were dropped, because its reader was too slow or gone";
        registry.register("pointsman_agent_access_log_dropped", help, dropped.clone());
        let lost = dropped.clone();
        std::thread::spawn(move || keep_writing(queued, out, &lost));
        Self { queue, dropped }
    }

    pub fn write(&self, request: Finished) {
        if self
            .queue
            .try_send(Message::Request(request.into()))
            .is_err()
        {
            self.dropped.inc();
        }
    }

    pub async fn flush(&self) {
        let (done, is_done) = oneshot::channel();
        let _ = self.queue.send(Message::Flush(done)).await;
        let _ = is_done.await;
    }
}

fn keep_writing(mut queued: mpsc::Receiver<Message>, mut out: impl Write, dropped: &Counter) {
    let mut lines = Vec::new();
    let mut write = |lines: &mut Vec<u8>| {
        if out.write_all(lines).is_err() {
            dropped.inc_by(lines.iter().filter(|byte| **byte == b'\n').count() as u64);
        }
        lines.clear();
    };
    while let Some(message) = queued.blocking_recv() {
        match message {
            Message::Request(request) => {
                let line = line(&request);
                if lines.len() + line.len() > WRITE_BYTES {
                    write(&mut lines);
                }
                lines.extend(line);
                if queued.is_empty() {
                    write(&mut lines);
                }
            }
            Message::Flush(done) => {
                write(&mut lines);
                let _ = done.send(());
            }
        }
    }
}

fn line(request: &Finished) -> Vec<u8> {
    let Finished {
        started,
        duration,
        client,
        method,
        host,
        path,
        status,
        bytes,
        series,
        endpoint,
        span,
        service_account: _,
        consumer,
        grpc_status,
        forward: _,
        refusal: _,
    } = request;
    let owner = Owner::of(series);
    let [kind, namespace, name] = labels(&owner).map(|(_, value)| value);
    let mut line = crate::model::to_json(&Line {
        time: started.to_rfc3339_opts(SecondsFormat::Millis, true),
        client: *client,
        method,
        host,
        path,
        status: *status,
        grpc_status: *grpc_status,
        seconds: duration.as_micros() as f64 / 1e6,
        bytes: *bytes,
        kind,
        namespace,
        name,
        endpoint: endpoint.as_deref(),
        consumer: consumer.as_deref(),
        trace_id: span.map(|span| hex::encode(span.trace)),
    });
    line.push(b'\n');
    line
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn a_reader_that_has_stopped_holds_up_no_request_and_what_is_lost_is_counted() {
        let (reader, writer) = std::io::pipe().unwrap();
        let log = AccessLog::start(writer, &mut Registry::default());
        (0..2 * QUEUE_LENGTH).for_each(|_| log.write(Finished::begin("GET", "a", "/\"\n")));
        let dropped = log.dropped.get() as usize;
        drop(log);
        let lines: Vec<_> = BufReader::new(reader).lines().map(Result::unwrap).collect();
        assert!(dropped > 0);
        assert_eq!(lines.len() + dropped, 2 * QUEUE_LENGTH);
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(&lines[0]).unwrap()["path"],
            "/\"\n"
        );
    }
}
