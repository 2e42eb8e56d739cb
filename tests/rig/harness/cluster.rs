//! etcd and kube-apiserver, with RBAC on.

use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use kube::config::{KubeConfigOptions, Kubeconfig};
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::{
    Authority, Launch, Namespace, Process, Request, eventually, free_address, install_crypto, part,
    pointsman, scratch_dir, unique,
};

/// Clones are the same cluster, which stops when the last is dropped.
#[derive(Clone)]
pub struct Cluster(Arc<Parts>);

struct Parts {
    controller_manager: Mutex<Option<Process>>,
    api_server: Process,
    _etcd: Process,
    address: SocketAddr,
    token: String,
    dir: PathBuf,
    kubeconfig: PathBuf,
}

impl Cluster {
    /// Has the CRDs and no operator. Keep to your own namespaces.
    pub async fn shared() -> Self {
        static SHARED: OnceCell<Cluster> = OnceCell::const_new();
        SHARED.get_or_init(Self::start).await.clone()
    }

    /// With the CRDs.
    pub async fn start() -> Self {
        let cluster = Self::start_empty().await;
        cluster
            .kubectl(["create", "-f", "-"])
            .input(pointsman().arg("crds").run().await)
            .run()
            .await;
        cluster.wait_for_crds().await;
        cluster
    }

    pub async fn start_empty() -> Self {
        let dir = scratch_dir("cluster");
        let address = free_address();
        let token = uuid::Uuid::new_v4().to_string();
        let clients = format!("http://{}", free_address());
        let peers = format!("http://{}", free_address());
        let etcd = Launch::new("etcd", part("etcd"))
            .args(["--unsafe-no-fsync", "--log-level=error", "--data-dir"])
            .arg(dir.join("etcd"))
            .args([
                "--listen-client-urls",
                &clients,
                "--advertise-client-urls",
                &clients,
            ])
            .args([
                "--listen-peer-urls",
                &peers,
                "--initial-advertise-peer-urls",
                &peers,
            ])
            .arg(format!("--initial-cluster=default={peers}"))
            .start();

        let serving = Authority::trusted().issue(&["localhost", "127.0.0.1"]);
        let signing = rcgen::KeyPair::generate().unwrap();
        let files = [
            ("tls-cert-file", serving.pem),
            ("tls-private-key-file", serving.key_pem),
            ("service-account-signing-key-file", signing.serialize_pem()),
            ("service-account-key-file", signing.public_key_pem()),
            (
                "token-auth-file",
                format!("{token},admin,admin,system:masters\n"),
            ),
        ];
        let file_flags = files.map(|(flag, text)| {
            fs::write(dir.join(flag), text).unwrap();
            format!("--{flag}={}", dir.join(flag).display())
        });
        let api_server = Launch::new("kube-apiserver", part("kube-apiserver"))
            .args(file_flags)
            .args([
                "--etcd-servers",
                &clients,
                "--secure-port",
                &address.port().to_string(),
            ])
            .args([
                "--bind-address=127.0.0.1",
                "--advertise-address=127.0.0.1",
                "--endpoint-reconciler-type=none",
            ])
            .args([
                "--service-cluster-ip-range=10.96.0.0/16",
                "--service-account-issuer=https://localhost",
            ])
            .args([
                "--authorization-mode=RBAC",
                "--disable-admission-plugins=ServiceAccount",
            ])
            .arg("--enable-admission-plugins=OwnerReferencesPermissionEnforcement")
            // A hundred tests each start one, and these take a third off its CPU time.
            .arg("--enable-priority-and-fairness=false")
            .env("GOGC", "400")
            .start();

        let kubeconfig = write_kubeconfig(&dir, address, &token, "default");
        let controller_manager = Mutex::default();
        let cluster = Self(Arc::new(Parts {
            controller_manager,
            api_server,
            _etcd: etcd,
            address,
            token,
            dir,
            kubeconfig,
        }));
        cluster.wait_until_ready().await;
        cluster
    }

    async fn wait_until_ready(&self) {
        eventually("the API server to be ready", async || {
            self.0.api_server.assert_running();
            self.request("GET", "/readyz")
                .try_send()
                .await
                .is_ok_and(|response| response.status == 200)
        })
        .await;
    }

    /// Until discovery lists every one of our kinds.
    pub async fn wait_for_crds(&self) {
        let crds = self
            .request(
                "GET",
                "/apis/apiextensions.k8s.io/v1/customresourcedefinitions",
            )
            .send()
            .await
            .json();
        eventually("the CRDs to be served", async || {
            let group = self
                .request("GET", "/apis/pointsman.dev/v1alpha1")
                .send()
                .await
                .text();
            let ours = crds["items"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|crd| crd["spec"]["group"] == "pointsman.dev");
            ours.into_iter()
                .all(|crd| group.contains(&crd["spec"]["names"]["plural"].to_string()))
        })
        .await;
    }

    /// With it, deleted namespaces go away, dependents are collected and roles aggregate.
    pub fn start_controller_manager(&self) {
        self.0
            .controller_manager
            .lock()
            .unwrap()
            .get_or_insert_with(|| {
                Launch::new("kube-controller-manager", part("kube-controller-manager"))
                    .args([
                        "--secure-port=0",
                        "--leader-elect=false",
                        "--controllers=namespace,garbagecollector,clusterrole-aggregation",
                    ])
                    .arg("--kubeconfig")
                    .arg(self.kubeconfig())
                    .start()
            });
    }

    /// `channel` is `standard` or `experimental`.
    pub async fn install_gateway_api(&self, channel: &str) {
        let files = std::fs::read_dir(part("gateway-api").join(channel))
            .unwrap()
            .map(|file| file.unwrap().path());
        let files = files.filter(|file| !file.ends_with("kustomization.yaml"));
        self.kubectl(["create"])
            .args(files.map(|file| format!("--filename={}", file.display())))
            .run()
            .await;
        self.kubectl(["wait", "crd", "--all", "--for", "condition=Established"])
            .run()
            .await;
    }

    /// With no schema.
    pub async fn install_traefik_crds(&self, group: &str) {
        let kinds = "IngressRoute IngressRouteTCP IngressRouteUDP Middleware MiddlewareTCP ServersTransport \
                     ServersTransportTCP TLSOption TLSStore TraefikService";
        for kind in kinds.split_whitespace() {
            let plural = kind.to_lowercase() + "s";
            let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
            let spec = json!({
                "group": group, "scope": "Namespaced", "names": {"kind": kind, "plural": plural},
                "versions": [{"name": "v1alpha1", "served": true, "storage": true, "schema": schema}],
            });
            let crd = json!({"metadata": {"name": format!("{plural}.{group}")}, "spec": spec});
            self.send(
                "POST",
                "/apis/apiextensions.k8s.io/v1/customresourcedefinitions",
                &crd,
            )
            .await;
            self.request("GET", &format!("/apis/{group}/v1alpha1/{plural}"))
                .until(200)
                .await;
        }
    }

    pub fn api_server(&self) -> &Process {
        &self.0.api_server
    }

    /// Kills it if it runs, starts it, and waits until it is ready.
    pub async fn restart_api_server(&self) {
        self.0.api_server.start();
        self.wait_until_ready().await;
    }

    /// Its certificate is from [`Authority::trusted`].
    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    /// An administrator's.
    pub fn token(&self) -> &str {
        &self.0.token
    }

    /// An administrator's.
    pub fn kubeconfig(&self) -> &Path {
        &self.0.kubeconfig
    }

    pub fn kubeconfig_for(&self, token: &str, namespace: &str) -> PathBuf {
        write_kubeconfig(&self.0.dir, self.0.address, token, namespace)
    }

    /// Belongs to the calling test's runtime.
    pub async fn client(&self) -> kube::Client {
        install_crypto();
        let kubeconfig = Kubeconfig::read_from(self.kubeconfig()).unwrap();
        let config =
            kube::Config::from_custom_kubeconfig(kubeconfig, &KubeConfigOptions::default()).await;
        pointsman::internal::client(config.unwrap()).unwrap()
    }

    pub fn kubectl<'a>(&self, args: impl IntoIterator<Item = &'a str>) -> Launch {
        let kubectl = Launch::new("kubectl", part("kubectl")).env("KUBECONFIG", self.kubeconfig());
        kubectl
            .env("KUBECACHEDIR", self.0.dir.join("kubectl"))
            .env("KUBERC", "off")
            .args(args)
    }

    /// A request to the API server, as an administrator.
    pub fn request(&self, method: &str, path: &str) -> Request {
        Request::new(self.0.address, "localhost", path)
            .tls("localhost")
            .method(method)
            .bearer(&self.0.token)
    }

    /// A request that must succeed. A PATCH is a merge patch.
    pub async fn send(&self, method: &str, path: &str, body: &Value) -> Value {
        let media = if method == "PATCH" {
            "application/merge-patch+json"
        } else {
            "application/json"
        };
        let response = self
            .request(method, path)
            .header("Content-Type", media)
            .body(body.to_string())
            .send()
            .await;
        assert!(
            response.status < 300,
            "{method} {path}: {}",
            response.text()
        );
        response.json()
    }

    /// A new one, with a name of its own.
    pub async fn namespace(&self) -> Namespace {
        self.namespace_named(&unique("ns")).await
    }

    /// Creates it unless it exists.
    pub async fn namespace_named(&self, name: &str) -> Namespace {
        let namespace = Namespace {
            name: name.into(),
            cluster: self.clone(),
        };
        namespace
            .put_object(json!({"kind": "Namespace", "metadata": {"name": name}}))
            .await;
        namespace
    }
}

fn write_kubeconfig(dir: &Path, address: SocketAddr, token: &str, namespace: &str) -> PathBuf {
    let server = json!({"server": format!("https://{address}"), "certificate-authority": Authority::trusted().file});
    let config = json!({
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "rig",
        "clusters": [{"name": "rig", "cluster": server}],
        "users": [{"name": "rig", "user": {"token": token}}],
        "contexts": [{"name": "rig", "context": {"cluster": "rig", "user": "rig", "namespace": namespace}}],
    });
    let path = dir.join(unique("kubeconfig-"));
    fs::write(&path, config.to_string()).unwrap();
    path
}
