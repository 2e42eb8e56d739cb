//! The rows for CPU time, new apps and Upstreams, and the memory of a pod with no proxy.

use super::targets::{at_most, ratio};
use crate::cpu::Load;
use crate::workload::Shape;
use crate::{Figures, Options, Results, System};

pub fn print(options: &Options, results: &Results) {
    let size = options.largest();
    let of = |size, system| results.figures.get(&(Shape::Real, size, system));
    let peer = of(size, System::Tuned);
    for system in System::OURS {
        let Some(own) = of(size, system) else {
            continue;
        };
        let has_targets = system == System::Native && size == 10_000;
        let target = |most| has_targets.then_some(most);
        let at = format!("{size} routes, {system:?}");
        ratio(
            &format!("a new app, {at}"),
            (own.new_app, peer.and_then(|peer| peer.new_app)),
            target(0.05),
        );
        ratio(
            &format!("an Upstream's change against the peer's for a route, {at}"),
            (own.upstream_change, peer.and_then(|peer| peer.idle_change)),
            target(0.05),
        );
        cpu_rows(&at, system, own);
        if system == System::Native {
            let smaller = of(size / 10, system).and_then(|figures| figures.idle_change);
            ratio(
                &format!("one route's change against a tenth of the routes, {at}"),
                (own.idle_change, smaller),
                target(2.0),
            );
        }
        if let Some(kib) = own.idle_connection {
            let measure = format!("memory of an idle TLS connection, {at}");
            at_most(
                &measure,
                &format!("{kib:.1} KiB"),
                kib,
                target(32.0),
                " KiB",
            );
        }
    }
}

fn cpu_rows(at: &str, system: System, figures: &Figures) {
    for (load, costs) in &figures.cpu {
        let what = match load {
            Load::Http1 => "a request in HTTP/1.1",
            Load::Http2OverTls => "a request in HTTP/2 over TLS",
            Load::NewTlsConnection => "a new TLS connection",
        };
        let compare = |measure: &str, own: &str, other: &str, most| {
            let Some((own, other)) = costs.get(own).zip(costs.get(other)) else {
                return;
            };
            let result = format!("{:.2} ({own:.1} µs against {other:.1} µs)", own / other);
            let measure = format!("CPU time for {what}, {measure}, {at}");
            at_most(&measure, &result, own / other, most, "");
        };
        compare("against nginx", "plain", "nginx", Some(1.25));
        compare("against HAProxy", "plain", "haproxy", None);
        let most = (system == System::Traefik).then_some(1.3);
        compare("guarded against plain", "guarded", "plain", most);
    }
}
