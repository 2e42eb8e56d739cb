//! What `--replay` adds to `diff`, for a log in each format.

use std::{
    fs::File,
    io::{BufWriter, Write},
    path::Path,
};

use serde_json::{Value, json};

use crate::harness::{Launch, scratch_dir};
use crate::objects::object;
use crate::{Options, offline, progress};

const GOAL_SECONDS: f64 = 10.0;
const GOAL_MIB: f64 = 256.0;
const PATHS_OF_A_HOST: usize = 10;
const HOSTS_OF_A_NAMESPACE: usize = 10;
const TIME: &str = "01/Mar/2026:09:30:00 +0000";
const AGENT: &str = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36";

/// One path of an Ingress, with a Service of its own.
struct Route {
    namespace: String,
    ingress: String,
    host: String,
    prefix: String,
    service: String,
}

impl Route {
    fn at(number: usize) -> Self {
        let host = number / PATHS_OF_A_HOST;
        Self {
            namespace: format!("team-{}", host / HOSTS_OF_A_NAMESPACE),
            ingress: format!("site-{host}"),
            host: format!("site-{host}.test"),
            prefix: format!("/p{}", number % PATHS_OF_A_HOST),
            service: format!("app-{number}"),
        }
    }

    fn upstream(&self) -> String {
        format!("{}-{}-80", self.namespace, self.service)
    }

    fn router(&self) -> String {
        let name = format!(
            "websecure-{}-{}-{}{}",
            self.namespace, self.ingress, self.host, self.prefix
        );
        name.replace(['.', '/'], "-") + "@kubernetes"
    }
}

/// The change moves one path of every host, so that no host can be passed over.
fn is_moved(number: usize) -> bool {
    number.is_multiple_of(PATHS_OF_A_HOST)
}

fn ingresses(routes: &[Route], is_changed: bool) -> Vec<Value> {
    let ingress = |of_host: &[Route]| {
        let paths = of_host.iter().enumerate().map(|(place, route)| {
            let name = if is_changed && is_moved(place) { "next" } else { &route.service };
            json!({"path": route.prefix, "pathType": "Prefix", "backend": {"service": {"name": name, "port": {"number": 80}}}})
        });
        let Route {
            namespace,
            ingress,
            host,
            ..
        } = &of_host[0];
        let rule = json!({"host": host, "http": {"paths": Vec::from_iter(paths)}});
        let spec = json!({"ingressClassName": "pointsman", "rules": [rule]});
        object(
            "networking.k8s.io/v1",
            "Ingress",
            Some(namespace),
            ingress,
            spec,
        )
    };
    routes.chunks(PATHS_OF_A_HOST).map(ingress).collect()
}

/// A line for a request to a path of the route.
type Format = fn(&Route, &str) -> String;

fn pointsman(route: &Route, path: &str) -> String {
    let Route {
        namespace,
        ingress,
        host,
        ..
    } = route;
    format!(
        r#"{{"time":"2026-03-01T09:30:00.120Z","client":"203.0.113.9","method":"GET","host":"{host}","path":"{path}","status":200,"seconds":0.004211,"bytes":512,"kind":"Ingress","namespace":"{namespace}","name":"{ingress}","endpoint":"10.1.2.3:8080"}}"#
    )
}

fn nginx(route: &Route, path: &str) -> String {
    let upstream = route.upstream();
    format!(
        r#"203.0.113.9 - - [{TIME}] "GET {path}?page=2 HTTP/2.0" 200 512 "https://example.com/" "{AGENT}" 431 0.004 [{upstream}] [] 10.1.2.3:8080 512 0.004 200 5f3c0e1d9a7b4c2e8f6a1b3d5c7e9f01"#
    )
}

fn traefik(route: &Route, path: &str) -> String {
    let router = route.router();
    format!(
        r#"203.0.113.9 - - [{TIME}] "GET {path}?page=2 HTTP/2.0" 200 512 "-" "-" 4711 "{router}" "http://10.1.2.3:8080" 4ms"#
    )
}

fn traefik_json(route: &Route, path: &str) -> String {
    let host = &route.host;
    let router = route.router();
    let upstream = route.upstream();
    format!(
        r#"{{"ClientAddr":"203.0.113.9:51234","ClientHost":"203.0.113.9","ClientPort":"51234","ClientUsername":"-","DownstreamContentSize":512,"DownstreamStatus":200,"Duration":4211000,"OriginContentSize":512,"OriginDuration":4100000,"OriginStatus":200,"Overhead":111000,"RequestAddr":"{host}","RequestContentSize":0,"RequestCount":4711,"RequestHost":"{host}","RequestMethod":"GET","RequestPath":"{path}?page=2","RequestPort":"-","RequestProtocol":"HTTP/2.0","RequestScheme":"https","RetryAttempts":0,"RouterName":"{router}","ServiceAddr":"10.1.2.3:8080","ServiceName":"{upstream}@kubernetes","ServiceURL":"http://10.1.2.3:8080","StartLocal":"2026-03-01T09:30:00.120000000Z","StartUTC":"2026-03-01T09:30:00.120000000Z","TLSCipher":"TLS_AES_128_GCM_SHA256","TLSVersion":"1.3","entryPointName":"websecure","level":"info","msg":"","time":"2026-03-01T09:30:00Z"}}"#
    )
}

/// Every line has a path of its own. Gives how many of them the change moves.
fn write_log(file: &Path, format: Format, routes: &[Route], lines: u32) -> u64 {
    let mut out = BufWriter::new(File::create(file).unwrap());
    let mut random = fastrand::Rng::with_seed(1);
    let mut moved = 0;
    for line in 0..lines {
        let number = random.usize(..routes.len());
        let route = &routes[number];
        moved += u64::from(is_moved(number));
        writeln!(
            out,
            "{}",
            format(route, &format!("{}/items/{line}", route.prefix))
        )
        .unwrap();
    }
    out.flush().unwrap();
    moved
}

pub async fn run(options: &Options) {
    let lines = options.replay_lines;
    let routes: Vec<_> = (0..options.largest() as usize).map(Route::at).collect();
    let sides = [false, true].map(|is_changed| offline::write(ingresses(&routes, is_changed)));
    let diff = format!(
        "diff -o json --trusted-domains test {} {}",
        sides[0].display(),
        sides[1].display()
    );
    let alone = offline::time(&diff).await;
    println!(
        "\n`diff` of {} routes takes {:.1} s and {:.0} MiB. With {lines} lines of a log:\n",
        routes.len(),
        alone.milliseconds / 1000.0,
        alone.mib
    );
    println!(
        "| log | MiB of log | seconds in all | MiB more than `diff` | under {GOAL_SECONDS} s and {GOAL_MIB} MiB |"
    );
    println!("| --- | ---: | ---: | ---: | --- |");
    let formats: [(&str, Format); 5] = [
        ("Pointsman", pointsman),
        ("ingress-nginx", nginx),
        ("ingress-nginx, gzip", nginx),
        ("Traefik", traefik),
        ("Traefik, JSON", traefik_json),
    ];
    for (name, format) in formats {
        progress(format!("replay: {name}"));
        let mut log = scratch_dir("replay").join("access.log");
        let moved = write_log(&log, format, &routes, lines);
        if name.ends_with("gzip") {
            Launch::new("gzip", "gzip").arg("-1").arg(&log).run().await;
            log.add_extension("gz");
        }
        let timed = offline::time(&format!("{diff} --replay {}", log.display())).await;
        let replay = &serde_json::from_str::<Value>(&timed.output).unwrap()["replay"];
        assert_eq!(
            [&replay["rerouted"], &replay["unchanged"]],
            [moved, u64::from(lines) - moved],
            "{replay}"
        );
        let seconds = timed.milliseconds / 1000.0;
        let more = timed.mib - alone.mib;
        let met = if seconds < GOAL_SECONDS && more < GOAL_MIB {
            "yes"
        } else {
            "no"
        };
        let size = log.metadata().unwrap().len() >> 20;
        println!("| {name} | {size} | {seconds:.1} | {more:.0} | {met} |");
        std::fs::remove_file(log).unwrap();
    }
}
