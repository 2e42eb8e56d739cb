//! The rows for changes, traffic, starts and memory. A target holds only for the workload and size that it was set for.

use super::{failed, number, row};
use crate::workload::Shape;
use crate::{Figures, Options, Results, System};

type Key = (Shape, u32, System);
type Figure = fn(&Figures) -> Option<f64>;

const CHANGE: Figure = |figures| figures.idle_change;
const ENDPOINT: Figure = |figures| Some(figures.endpoint_change.as_ref()?.0);
const START: Figure = |figures| figures.start;
const PROXY: Figure = |figures| figures.proxy_memory;
const OPERATOR: Figure = |figures| figures.operator_memory;
const AGENT: Figure = |figures| figures.agent_memory;

pub fn at_most(measure: &str, result: &str, value: f64, most: Option<f64>, unit: &str) {
    let target = most
        .map(|most| format!("at most {most}{unit}"))
        .unwrap_or_default();
    row(measure, result, &target, most.map(|most| value <= most));
}

pub fn ratio(measure: &str, (own, other): (Option<f64>, Option<f64>), most: Option<f64>) {
    let Some((own, other)) = own.zip(other) else {
        return;
    };
    let result = format!(
        "{:.3} ({} ms against {} ms)",
        own / other,
        number(own),
        number(other)
    );
    at_most(measure, &result, own / other, most, "");
}

impl Results {
    fn get(&self, key: Key, figure: Figure) -> Option<f64> {
        figure(self.figures.get(&key)?)
    }

    fn beside_peer(
        &self,
        (shape, size, system): Key,
        figure: Figure,
    ) -> (Option<f64>, Option<f64>) {
        (
            self.get((shape, size, system), figure),
            self.get((shape, size, System::Tuned), figure),
        )
    }

    /// Each of Pointsman's, the largest first.
    fn keys(&self, shape: Shape) -> impl Iterator<Item = Key> {
        System::OURS.into_iter().flat_map(move |system| {
            self.figures
                .keys()
                .rev()
                .copied()
                .filter(move |key| (key.0, key.2) == (shape, system))
        })
    }
}

pub fn print(options: &Options, results: &Results) {
    let main = options.main_shape();
    results.keys(main).for_each(|key| change(results, key));
    results
        .keys(Shape::CertifiedHosts)
        .for_each(|key| certificates(results, key));
    results.keys(main).for_each(|key| endpoint(results, key));
    results.keys(main).for_each(|key| traffic(results, key));
    for key in results
        .keys(Shape::Real)
        .chain(results.keys(Shape::Plain))
        .filter(|key| key.1 == options.largest())
    {
        memory(results, key);
    }
    for key @ (shape, size, system) in results
        .keys(Shape::Ingress)
        .chain(results.keys(Shape::HttpRoute))
    {
        ratio(
            &format!("one {shape:?}'s change, {size} routes, {system:?}"),
            results.beside_peer(key, CHANGE),
            None,
        );
    }
    for key @ (_, size, system) in results.keys(main) {
        ratio(
            &format!("a new gateway until ready, {size} routes, {system:?}"),
            results.beside_peer(key, START),
            None,
        );
    }
    results.keys(main).for_each(|key| growth(results, key));
}

fn change(results: &Results, key @ (shape, size, system): Key) {
    let most = match key {
        (Shape::Real, 1000, System::Traefik) | (Shape::Real, 10_000, System::Caddy) => Some(0.75),
        (Shape::Real, 10_000, System::Native) => Some(0.03),
        _ => None,
    };
    let times @ (own, theirs) = results.beside_peer(key, CHANGE);
    ratio(
        &format!("one route's change, {size} routes, {system:?}"),
        times,
        most,
    );
    ratio(
        "its floor: the bare proxy's reload",
        (results.floors.get(&key).copied(), theirs),
        None,
    );
    ratio(
        "the change against that floor",
        (own, results.floors.get(&key).copied()),
        (size == 10_000).then_some(1.35),
    );
    let back_to_back =
        |system| results.get((shape, size, system), |figures| figures.back_to_back_change);
    ratio(
        "back to back, against the peer as it ships",
        (back_to_back(system), back_to_back(System::Shipped)),
        None,
    );
}

fn certificates(results: &Results, key @ (_, size, system): Key) {
    let without = results.get((Shape::Hosts, size, system), CHANGE);
    let measure =
        format!("one route's change, {size} hosts with certificates against none, {system:?}");
    ratio(
        &measure,
        (results.get(key, CHANGE), without),
        (size == 1000).then_some(3.0),
    );
    let floor = results.floors.get(&key).copied();
    ratio(
        "its floor: the bare proxy's reload of the certificates and one route",
        (floor, without),
        None,
    );
}

fn endpoint(results: &Results, key @ (shape, size, system): Key) {
    let has_target = (shape, size) == (Shape::Real, 10_000);
    let measure = format!(
        "one endpoint's change while 10 others change each second, {size} routes, {system:?}"
    );
    ratio(
        &measure,
        results.beside_peer(key, ENDPOINT),
        has_target.then_some(0.35),
    );
    if let Some((_, seen)) = results
        .figures
        .get(&key)
        .and_then(|figures| figures.endpoint_change.as_ref())
    {
        row(
            "failed requests elsewhere meanwhile",
            &failed(seen),
            "0",
            Some(seen.closed + seen.wrong == 0),
        );
    }
}

fn traffic(results: &Results, key @ (_, size, system): Key) {
    let (Some(own), Some(theirs)) = results.beside_peer(key, |figures| figures.worst_route_rate)
    else {
        return;
    };
    let measure =
        format!("requests a second on the worst-placed plain route, {size} routes, {system:?}");
    let met = (key == (Shape::Real, 10_000, System::Traefik)).then_some(own / theirs >= 10.0);
    let result = format!("{:.1} ({own:.0} against {theirs:.0})", own / theirs);
    row(&measure, &result, met.map_or("", |_| "at least 10"), met);
}

fn memory(results: &Results, key @ (shape, size, system): Key) {
    let limits: &[_] = match (shape, system) {
        (Shape::Real, System::Caddy) => &[
            ("operator", OPERATOR, 128.0),
            ("agent", AGENT, 96.0),
            ("Caddy", PROXY, 400.0),
        ],
        (Shape::Real, System::Native) => &[
            ("operator", OPERATOR, 128.0),
            ("the whole pod", AGENT, 128.0),
        ],
        (Shape::Real, _) => &[("operator", OPERATOR, 128.0), ("agent", AGENT, 96.0)],
        _ => &[("operator", OPERATOR, 100.0)],
    };
    let without = if shape == Shape::Plain {
        " with no endpoints or certificates"
    } else {
        ""
    };
    for &(whose, figure, most) in limits {
        let Some(mib) = results.get(key, figure) else {
            continue;
        };
        let measure = format!("{whose}'s resident memory, {size} routes{without}, {system:?}");
        at_most(
            &measure,
            &format!("{mib:.1} MiB"),
            mib,
            (size == 10_000).then_some(most),
            " MiB",
        );
    }
}

fn growth(results: &Results, key @ (shape, size, system): Key) {
    let all = [
        ("change", CHANGE),
        ("start", START),
        ("proxy", PROXY),
        ("operator", OPERATOR),
        ("agent", AGENT),
    ];
    let factor =
        |figure| Some(results.get(key, figure)? / results.get((shape, size / 10, system), figure)?);
    let factors: Vec<_> = all
        .into_iter()
        .filter_map(|(name, figure)| Some((name, factor(figure)?)))
        .collect();
    let Some(worst) = factors.iter().map(|(_, factor)| *factor).reduce(f64::max) else {
        return;
    };
    let result: Vec<_> = factors
        .iter()
        .map(|(name, factor)| format!("{name} {factor:.1}"))
        .collect();
    let measure = format!(
        "growth of time and memory from {} to {size} routes, {system:?}",
        size / 10
    );
    at_most(&measure, &result.join(", "), worst, Some(10.0), " times");
}
