//! How soon a new app is served, and an Upstream's change.

use std::time::Instant;

use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::json;

use crate::Scene;
use crate::certificates::issue;
use crate::harness::Request;
use crate::measure::{MakeObject, PATIENCE, Subject, median, milliseconds};
use crate::objects::{self, OURS, object};
use crate::workload::Route;

impl Subject<'_> {
    /// From sending the first of a Service, its pods, a Secret and the app's route, to the first right response with
    /// that certificate.
    pub async fn new_apps(&self, scene: &mut Scene<'_>, route: MakeObject) -> Option<f64> {
        let mut times = Vec::new();
        for _ in 0..scene.options.changes {
            let mut app = scene.workload.next_app();
            let route = route(&app);
            app.is_rewritten = route["kind"] != "Ingress";
            let pair = issue(&[&app.host]);
            let certificate = CertificateDer::from_pem_slice(pair.certificate.as_bytes()).unwrap();
            let secret = objects::secret(&app.namespace, &app.host, &pair);
            self.until_idle().await;
            let start = Instant::now();
            for object in [
                objects::service(&app),
                objects::slice(&app, 0),
                secret,
                route,
            ] {
                scene.api.create_all([object]).await;
            }
            self.until_served(&app).await;
            let request = Request::new(self.ports.https, &app.host, "/").tls(&app.host);
            while request.send().await.certificate.as_deref() != Some(&certificate) {
                assert!(
                    start.elapsed() < PATIENCE,
                    "{} has no certificate",
                    app.host
                );
            }
            times.push(milliseconds(start));
        }
        median(times)
    }

    /// From sending an Upstream with another Service to the first response of that Service's pods.
    pub async fn upstream_changes(&self, scene: &mut Scene<'_>) -> Option<f64> {
        let Route {
            host,
            name,
            namespace,
            ..
        } = scene.workload.next_app();
        let own = |kind, spec| object(OURS, kind, Some(&namespace), &name, spec);
        let upstream = |to: &Route| {
            own(
                "Upstream",
                json!({"endpoints": [{"service": to.name, "port": to.port}]}),
            )
        };
        let services = [1, 2].map(|index| {
            let mut route = scene.workload.routes[index].clone();
            route.host.clone_from(&host);
            route.is_secure = false;
            route.is_rewritten = false;
            route
        });
        let spec = json!({
            "hosts": [host],
            "upstream": name,
            "match": {"http": {"pathPrefix": "/"}},
            "protocolConfig": {"httpsEnabled": false},
        });
        scene
            .api
            .create_all([upstream(&services[0]), own("Route", spec)])
            .await;
        self.until_served(&services[0]).await;
        let mut times = Vec::new();
        for service in services
            .iter()
            .cycle()
            .skip(1)
            .take(scene.options.changes as usize)
        {
            self.until_idle().await;
            let start = Instant::now();
            scene.api.set_spec(&upstream(service)).await;
            self.until_served(service).await;
            times.push(milliseconds(start));
        }
        median(times)
    }
}
