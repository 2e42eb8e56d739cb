//! nginx and HAProxy with one route: a worker for each core, kept connections, and Pointsman's forwarding headers.

use std::{fs, path::PathBuf};

use crate::certificates::issue;
use crate::client::Ports;
use crate::harness::{Launch, Process, free_address, part, scratch_dir};
use crate::measure::Subject;
use crate::workload::{INTERNAL_PATH, Route};

pub struct BareServer {
    process: Process,
    ports: Ports,
}

struct Setting {
    folder: PathBuf,
    /// With its key.
    certificate: String,
    ports: Ports,
}

impl Setting {
    fn of(route: &Route) -> Self {
        let folder = scratch_dir("bare-server");
        let pair = issue(&[&route.host]);
        let certificate = folder.join("certificate.pem");
        fs::write(&certificate, pair.certificate + pair.key).unwrap();
        Self {
            folder,
            certificate: certificate.display().to_string(),
            ports: Ports {
                http: free_address(),
                https: free_address(),
            },
        }
    }

    /// `launch` ends with the flag that names a config file.
    fn start(self, launch: Launch, config: &str) -> BareServer {
        let file = self.folder.join("config");
        fs::write(&file, config).unwrap();
        BareServer {
            process: launch.arg(file).start(),
            ports: self.ports,
        }
    }
}

impl BareServer {
    pub fn nginx(route: &Route) -> Self {
        let setting = Setting::of(route);
        let Ports { http, https } = setting.ports;
        let Route { prefix, port, .. } = route;
        let certificate = &setting.certificate;
        let pods = route.pods(0).into_iter();
        let servers = String::from_iter(pods.map(|pod| format!("server {pod}:{port};")));
        let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let folders = folders.map(|name| format!("{name}_temp_path .;")).concat();
        let config = format!(
            "daemon off; pid pid; worker_processes auto; events {{}}
            http {{
                access_log off; keepalive_requests 100000000; {folders}
                upstream pods {{ {servers} keepalive 128; keepalive_requests 100000000; }}
                server {{
                    listen {http} reuseport;
                    listen {https} reuseport ssl http2;
                    ssl_protocols TLSv1.2 TLSv1.3;
                    ssl_certificate {certificate};
                    ssl_certificate_key {certificate};
                    location {prefix}/ {{
                        proxy_pass http://pods{INTERNAL_PATH}/;
                        proxy_http_version 1.1;
                        proxy_set_header Connection '';
                        proxy_set_header Host $http_host;
                        proxy_set_header X-Forwarded-For $remote_addr;
                        proxy_set_header X-Forwarded-Host $http_host;
                        proxy_set_header X-Forwarded-Proto $scheme;
                        proxy_set_header X-Pointsman-Hops 1;
                    }}
                }}
            }}"
        );
        let launch = Launch::new("nginx", part("nginx"))
            .args(["-e", "stderr", "-p"])
            .arg(&setting.folder);
        setting.start(launch.arg("-c"), &config)
    }

    pub fn haproxy(route: &Route) -> Self {
        let setting = Setting::of(route);
        let Ports { http, https } = setting.ports;
        let Route { prefix, port, .. } = route;
        let certificate = &setting.certificate;
        let pods = route.pods(0).into_iter();
        let servers = String::from_iter(pods.map(|pod| format!("server {pod} {pod}:{port}\n")));
        let config = format!(
            "global
                maxconn 4000
            listen route
                mode http
                timeout connect 5s
                timeout client 60s
                timeout server 60s
                bind {http}
                bind {https} ssl crt {certificate} alpn h2,http/1.1
                http-reuse always
                http-request replace-path {prefix}/(.*) {INTERNAL_PATH}/\\1
                http-request set-header X-Forwarded-For %[src]
                http-request set-header X-Forwarded-Host %[req.hdr(host)]
                http-request set-header X-Forwarded-Proto %[ssl_fc,iif(https,http)]
                http-request set-header X-Pointsman-Hops 1
                {servers}"
        );
        setting.start(Launch::new("haproxy", part("haproxy")).arg("-f"), &config)
    }

    pub fn subject(&self) -> Subject<'_> {
        Subject {
            ports: self.ports,
            processes: vec![&self.process],
        }
    }

    /// Killed, nginx would leave its workers behind.
    pub async fn stop(self) {
        self.process.stop().await;
    }
}
