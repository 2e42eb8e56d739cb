//! What only the engine `native` does. Most of it runs on `pointsman serve`, with no cluster.

mod certificates;
mod framing;
mod protocols;
mod serve;
mod slow_clients;

use std::{fs, net::SocketAddr, path::PathBuf};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::*;

const HOST: &str = "app.localhost";

struct Served {
    process: Process,
    file: PathBuf,
    http: SocketAddr,
    https: SocketAddr,
    /// The Service `default/web`.
    web: Backend,
}

fn mapping(name: &str, more: Value) -> Value {
    let mut spec = json!({
        "domain": HOST, "service": "web", "internalPort": 80, "protocolConfig": {"autoRedirectToHttps": false},
    });
    spec.as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    json!({"apiVersion": "pointsman.dev/v1alpha1", "kind": "ServiceDomainMapping", "metadata": {"name": name}, "spec": spec})
}

fn web_service() -> Value {
    json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": "web"}, "spec": {"ports": [{"port": 80}]}})
}

impl Served {
    /// With one route, for all of [`HOST`].
    async fn start() -> Self {
        let served = Self::spawn(&[mapping("app", json!({}))], pointsman().arg("serve"));
        served.http("/").until(200).await;
        served
    }

    fn spawn(objects: &[Value], command: Launch) -> Self {
        // A Gateway's listeners have fixed ports, so each gets an address of its own.
        let http = free_address();
        let [high, low] = http.port().to_be_bytes();
        let http = SocketAddr::from(([127, 1, high, low], http.port()));
        let https = free_address();
        let web = Backend::start("web");
        let file = scratch_dir("serve").join("routes.yaml");
        write(&file, objects);
        let process = command
            .arg("-f")
            .arg(&file)
            .arg(format!("--http-listen={http}"))
            .arg(format!("--https-listen={https}"))
            .arg(format!("--service=default/web=127.0.0.1:{}", web.port))
            .start();
        Self {
            process,
            file,
            http,
            https,
            web,
        }
    }

    fn edit(&self, objects: &[Value]) {
        write(&self.file, objects);
    }

    fn http(&self, target: &str) -> Request {
        Request::new(self.http, HOST, target)
    }

    fn https(&self, target: &str) -> Request {
        Request::new(self.https, HOST, target).tls(HOST)
    }

    /// All that comes back until the gateway closes the connection.
    async fn exchange(&self, bytes: &str) -> String {
        let mut socket = TcpStream::connect(self.http).await.unwrap();
        socket.write_all(bytes.as_bytes()).await.unwrap();
        let mut answer = Vec::new();
        let reading = socket.read_to_end(&mut answer);
        let ended = tokio::time::timeout(std::time::Duration::from_secs(15), reading).await;
        let answer = String::from_utf8_lossy(&answer).into_owned();
        assert!(
            ended.is_ok(),
            "{bytes:.200?} left the connection open after {answer:?}"
        );
        answer
    }
}

fn write(file: &std::path::Path, objects: &[Value]) {
    let service = web_service();
    let documents = objects
        .iter()
        .chain([&service])
        .map(|object| format!("---\n{object}\n"));
    fs::write(file, String::from_iter(documents)).unwrap();
}
