//! The clusters that are built, and who is measured on each.

use crate::api::Api;
use crate::harness::{Cluster, part};
use crate::measure::MakeObject;
use crate::workload::{PREFIXES, Shape, Workload};
use crate::{
    Figures, Options, Results, Section, System, api, floor, objects, ours, peer, progress,
    telemetry,
};

const PEERS: [System; 2] = [System::Shipped, System::Tuned];

/// A cluster and its routes.
pub struct Scene<'a> {
    pub options: &'a Options,
    pub api: Api,
    pub workload: Workload,
    /// For the system that is being measured.
    pub object: MakeObject,
    results: &'a mut Results,
}

pub async fn run_all(options: &Options, ports: &[u16], results: &mut Results) {
    let workload = |shape, size: u32, backends: u32| {
        Workload::new(shape, size as usize, &ports[..backends as usize])
    };
    for &size in &options.sizes {
        let mut workload = workload(options.main_shape(), size, options.backends.unwrap_or(1));
        if options.has(Section::Floor) && options.systems.contains(&System::Traefik) {
            progress(format!("{size} routes: a bare Traefik"));
            let floor = floor::reload(
                System::Traefik,
                &mut workload,
                size as usize,
                options.changes,
            )
            .await;
            results
                .floors
                .extend(floor.map(|floor| ((workload.shape, size, System::Traefik), floor)));
        }
        if options
            .sections
            .iter()
            .any(|section| applies(options, &workload, *section))
        {
            Scene::start(options, workload, results).await.main().await;
        }
    }
    if options.has(Section::Certificates) {
        let certified = workload(Shape::CertifiedHosts, options.side_size, 1);
        Scene::start(
            options,
            workload(Shape::Hosts, options.side_size, 1),
            results,
        )
        .await
        .certificates(certified)
        .await;
    }
    if options.has(Section::Sources) {
        let by_gateway = workload(Shape::HttpRoute, options.side_size, 1);
        Scene::start(
            options,
            workload(Shape::Ingress, options.side_size, 1),
            results,
        )
        .await
        .sources(by_gateway)
        .await;
    }
    if options.has(Section::Telemetry) {
        let one_host = workload(Shape::Plain, PREFIXES.len() as u32, 10);
        Scene::start(options, one_host, results)
            .await
            .telemetry()
            .await;
    }
    if options.has(Section::Plain) && options.backends.is_none() {
        let mut scene = Scene::start(
            options,
            workload(Shape::Plain, options.largest(), 10),
            results,
        )
        .await;
        scene.create_routes(objects::mapping).await;
        ours::run(&mut scene, &[System::Traefik]).await;
    }
}

/// Whether the section is measured on a cluster with the main workload.
fn applies(options: &Options, workload: &Workload, section: Section) -> bool {
    let is_largest = workload.routes.len() == options.largest() as usize;
    match section {
        Section::Change | Section::BackToBack | Section::Start => true,
        Section::Apps | Section::Cpu | Section::Endpoints | Section::Guard => {
            is_largest && workload.shape == Shape::Real
        }
        Section::Traffic
        | Section::Telemetry
        | Section::Failures
        | Section::Writes
        | Section::Ready => is_largest,
        Section::Floor
        | Section::Certificates
        | Section::Sources
        | Section::Plain
        | Section::Offline
        | Section::Isolation
        | Section::Cost
        | Section::Balancing
        | Section::Replay => false,
    }
}

impl<'a> Scene<'a> {
    /// With all but the routes.
    async fn start(options: &'a Options, workload: Workload, results: &'a mut Results) -> Self {
        progress(format!(
            "{} routes, {:?}: starting a cluster",
            workload.routes.len(),
            workload.shape
        ));
        let api = Api::new(Cluster::start().await).await;
        api.create_all(objects::namespaces(&workload)).await;
        api.create_all(
            [objects::backends, objects::secrets, objects::tenants]
                .iter()
                .flat_map(|of| of(&workload)),
        )
        .await;
        Self {
            options,
            api,
            workload,
            object: objects::mapping,
            results,
        }
    }

    pub fn wants(&self, section: Section) -> bool {
        if self.workload.shape == self.options.main_shape() {
            self.options.has(section) && applies(self.options, &self.workload, section)
        } else {
            section == Section::Change
        }
    }

    pub fn record(&mut self, system: System, figures: Figures) {
        self.results.figures.insert(
            (
                self.workload.shape,
                self.workload.routes.len() as u32,
                system,
            ),
            figures,
        );
    }

    async fn create_routes(&mut self, object: MakeObject) {
        progress("creating the routes");
        self.object = object;
        self.api
            .create_all(self.workload.routes.iter().map(object))
            .await;
    }

    /// The peer goes first, so that it has none of Pointsman's copies of Secrets to watch.
    async fn main(mut self) {
        let sections = [
            Section::Change,
            Section::Apps,
            Section::Endpoints,
            Section::Traffic,
            Section::Start,
        ];
        let peers = self.options.chosen(&PEERS);
        let ours = self.options.chosen(&System::OURS);
        if !peers.is_empty() && sections.iter().any(|section| self.wants(*section)) {
            peer::install_crds(&self.api).await;
            self.api
                .create_all(objects::middlewares(&self.workload))
                .await;
            self.create_routes(objects::ingress_route).await;
            for system in peers {
                peer::run(&mut self, system).await;
            }
        }
        if !ours.is_empty() {
            if self.wants(Section::Apps) {
                self.api
                    .create_all([objects::ingress_class("pointsman.dev/ingress")])
                    .await;
            }
            self.create_routes(objects::mapping).await;
            ours::run(&mut self, &ours).await;
        }
    }

    async fn certificates(mut self, mut certified: Workload) {
        let systems = self.options.chosen(&System::PROXIES);
        let size = certified.routes.len() as u32;
        self.create_routes(objects::mapping).await;
        ours::run(&mut self, &systems).await;

        progress("adding the certificates");
        self.api.create_all(objects::secrets(&certified)).await;
        let mappings = certified.routes.iter().map(objects::mapping);
        self.api
            .send_all(
                "PATCH",
                mappings.map(|mapping| (api::path(&mapping), mapping)),
            )
            .await;
        for &system in systems.iter().filter(|_| self.options.has(Section::Floor)) {
            let floor = floor::reload(system, &mut certified, 1, self.options.changes).await;
            self.results
                .floors
                .extend(floor.map(|floor| ((certified.shape, size, system), floor)));
        }
        self.workload = certified;
        ours::run(&mut self, &systems).await;
    }

    async fn sources(mut self, by_gateway: Workload) {
        self.create_routes(objects::ingress).await;
        self.take_turns(
            objects::ingress_class,
            ["traefik.io/ingress-controller", "pointsman.dev/ingress"],
        )
        .await;
        self.api
            .delete_all(self.workload.routes.iter().map(objects::ingress))
            .await;

        self.workload = by_gateway;
        let cluster = &self.api.cluster;
        let crds = part("gateway-api").join("standard");
        cluster
            .kubectl(["apply", "--server-side", "-f"])
            .arg(crds)
            .run()
            .await;
        cluster
            .kubectl(["wait", "--for=condition=Established", "crd", "--all"])
            .run()
            .await;
        self.api.create_all(objects::gateway(&self.workload)).await;
        self.create_routes(objects::http_route).await;
        self.take_turns(
            objects::gateway_class,
            ["traefik.io/gateway-controller", "pointsman.dev/gateway"],
        )
        .await;
    }

    /// The same objects go to the peer and then to Pointsman, by their class's controller.
    async fn take_turns(&mut self, class: fn(&str) -> serde_json::Value, [theirs, own]: [&str; 2]) {
        self.api.create_all([class(theirs)]).await;
        for system in self.options.chosen(&PEERS) {
            peer::run(self, system).await;
        }
        self.api.delete_all([class(theirs)]).await;
        self.api.create_all([class(own)]).await;
        ours::run(self, &self.options.chosen(&[System::Traefik])).await;
    }

    async fn telemetry(mut self) {
        self.create_routes(objects::mapping).await;
        for system in self.options.chosen(&System::PROXIES) {
            let rates = telemetry::measure_rates(&self, system.engine()).await;
            self.results
                .telemetry
                .extend(rates.map(|rates| (system, rates)));
        }
    }
}
