//! The controller whose Ingresses are taken over, as a real process.

use std::{net::SocketAddr, path::PathBuf};

use super::cases::{Round, Texts};
use crate::harness::*;
use crate::ingress::peers::start_traefik;

/// Requests come from here in a round that is behind a load balancer.
pub const BALANCER: &str = "127.0.0.2";
/// The name of the Secret that a round with a default certificate has.
pub const DEFAULT_CERTIFICATE: &str = "default-certificate";

/// What ingress-nginx needs to run in the rig. Pointsman is not shown these.
const RIG_CONFIG: [(&str, &str); 8] = [
    ("bind-address", "127.0.0.1"),
    ("disable-ipv6", "true"),
    ("worker-processes", "1"),
    // It would wait until the whole machine has one process with "worker" in its name.
    ("enable-serial-reloads", "false"),
    ("access-log-path", "/dev/null"),
    ("error-log-path", "stderr"),
    ("worker-shutdown-timeout", "1s"),
    ("max-worker-open-files", "1024"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Nginx,
    Traefik,
}

pub struct Controller {
    pub process: Process,
    pub http: SocketAddr,
    pub https: SocketAddr,
    /// Of the nginx that it has started.
    pid_file: Option<PathBuf>,
}

impl Controller {
    /// Asked to end, ingress-nginx would wait for every nginx on the machine.
    pub async fn stop(&self) {
        self.process.kill();
        if let Some(file) = &self.pid_file {
            let pid = std::fs::read_to_string(file).unwrap();
            Launch::new("kill", "sh")
                .args(["-c", "kill \"$0\"", pid.trim()])
                .run()
                .await;
        }
    }
}

impl Source {
    pub fn class(self) -> &'static str {
        match self {
            Self::Nginx => "nginx",
            Self::Traefik => "traefik",
        }
    }

    pub fn prefix(self) -> &'static str {
        match self {
            Self::Nginx => "nginx.ingress.kubernetes.io/",
            Self::Traefik => "traefik.ingress.kubernetes.io/",
        }
    }

    pub async fn install(self, ns: &Namespace) {
        let controller = match self {
            Self::Nginx => crate::ingress::NGINX,
            Self::Traefik => {
                ns.cluster.install_traefik_crds("traefik.io").await;
                "traefik.io/ingress-controller"
            }
        };
        crate::ingress::put_class(ns, self.class(), controller).await;
    }

    /// With which the operator and `check` take the class over. The round's ConfigMap is `config`.
    pub fn flags(self, ns: &Namespace, round: &Round) -> Vec<String> {
        let mut flags = vec![format!("--ingress-classes={}", self.class())];
        match self {
            Self::Nginx => flags.push(format!("--ingress-nginx-config={ns}/config")),
            Self::Traefik => {
                flags.push("--ingress-nginx-config=none".into());
                flags.push("--traefik-namespaces=none".into());
            }
        }
        flags.extend(round.flags.clone());
        if round.default_certificate {
            flags.push(format!("--default-certificate={ns}/{DEFAULT_CERTIFICATE}"));
        }
        flags
    }

    /// It reads only `ns`.
    pub async fn start(self, ns: &Namespace, round: &Round, config: &Texts) -> Controller {
        match self {
            Self::Nginx => start_nginx(ns, round, config).await,
            Self::Traefik => start_as_its_chart_does(ns, round),
        }
    }
}

fn start_as_its_chart_does(ns: &Namespace, round: &Round) -> Controller {
    let mut flags = vec!["--entryPoints.websecure.http.tls=true".to_owned()];
    for provider in ["kubernetescrd", "kubernetesingress"] {
        flags.push(format!("--providers.{provider}.namespaces={ns}"));
        for allowed in ["ExternalNameServices", "EmptyServices"] {
            flags.push(format!("--providers.{provider}.allow{allowed}=true"));
        }
    }
    if round.behind_balancer {
        flags
            .extend(["web", "websecure"].map(|name| {
                format!("--entryPoints.{name}.forwardedHeaders.trustedIPs={BALANCER}")
            }));
    }
    let (process, [http, https]) = start_traefik(ns, &flags);
    Controller {
        process,
        http,
        https,
        pid_file: None,
    }
}

async fn start_nginx(ns: &Namespace, round: &Round, config: &Texts) -> Controller {
    let mut data = config.clone();
    data.extend(RIG_CONFIG.map(|(key, value)| (key.into(), value.into())));
    ns.put_object(json!({"kind": "ConfigMap", "metadata": {"name": "controller"}, "data": data}))
        .await;
    // It looks for its own pod, which nothing runs.
    let containers = json!([{"name": "controller", "image": "none"}]);
    let pod = json!({"metadata": {"name": "controller"}, "spec": {"containers": containers}});
    ns.cluster
        .send("POST", &format!("/api/v1/namespaces/{ns}/pods"), &pod)
        .await;

    let folder = scratch_dir("ingress-nginx");
    let http = free_address();
    let https = free_address();
    let other_ports = ["default-server", "healthz", "status", "stream", "profiler"];
    let default_certificate = round
        .default_certificate
        .then(|| format!("--default-ssl-certificate={ns}/{DEFAULT_CERTIFICATE}"));
    let process = Launch::new("ingress-nginx", repository("scripts/rig/ingress-nginx/run"))
        .env("POD_NAME", "controller")
        .env("POD_NAMESPACE", &ns.name)
        .arg(&folder)
        .arg(format!(
            "--kubeconfig={}",
            ns.cluster.kubeconfig().display()
        ))
        .arg(format!("--watch-namespace={ns}"))
        .arg(format!("--configmap={ns}/controller"))
        .arg(format!("--http-port={}", http.port()))
        .arg(format!("--https-port={}", https.port()))
        .args(other_ports.map(|name| format!("--{name}-port={}", free_port())))
        .args(default_certificate)
        .args([
            "--healthz-host=127.0.0.1",
            "--profiling=false",
            "--enable-metrics=false",
            "--update-status=false",
            "--disable-leader-election",
            "--disable-sync-events",
            "--sync-rate-limit=10",
        ])
        .start();
    Controller {
        process,
        http,
        https,
        pid_file: Some(folder.join("tmp/nginx/nginx.pid")),
    }
}
