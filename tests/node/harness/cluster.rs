//! Programs, objects and waiting.

use std::{
    fmt::Debug,
    io::Write,
    net::IpAddr,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use serde_json::{Value, json};

pub fn try_run(program: &str, args: &[&str], input: &str) -> Result<String, String> {
    // Anywhere else, these commands would reach the caller's own cluster.
    assert_eq!(
        std::env::var("KUBECONFIG").as_deref(),
        Ok("/run/node/kubeconfig"),
        "run: scripts/test --node"
    );
    let mut command = Command::new(program);
    let mut child = command
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let stdin = child
        .as_mut()
        .unwrap_or_else(|error| panic!("{program}: {error}"))
        .stdin
        .take();
    stdin.unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.unwrap().wait_with_output().unwrap();
    if output.status.success() {
        Ok(String::from_utf8(output.stdout).unwrap())
    } else {
        Err(format!(
            "{program} {}: {}",
            args.join(" "),
            String::from_utf8_lossy(&output.stderr)
        ))
    }
}

pub fn run(program: &str, args: &[&str], input: &str) -> String {
    try_run(program, args, input).unwrap_or_else(|error| panic!("{error}"))
}

/// Looks until the answer is `Ok`. The deadline allows for a loaded machine.
pub fn eventually<T, E: Debug>(what: &str, mut look: impl FnMut() -> Result<T, E>) -> T {
    let deadline = Instant::now() + Duration::from_secs(240);
    loop {
        match look() {
            Ok(value) => return value,
            Err(last) if Instant::now() > deadline => {
                panic!("gave up waiting for {what}; last saw: {last:?}")
            }
            Err(_) => std::thread::sleep(Duration::from_millis(400)),
        }
    }
}

/// For [`eventually`]: what was seen is the error.
pub fn check<T>(seen: T, is_right: impl FnOnce(&T) -> bool) -> Result<T, T> {
    if is_right(&seen) { Ok(seen) } else { Err(seen) }
}

pub fn text(value: &Value) -> &str {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is not a string"))
}

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub fn condition<'a>(object: &'a Value, type_: &str) -> &'a Value {
    items(&object["status"]["conditions"])
        .find(|found| found["type"] == type_)
        .unwrap_or(&Value::Null)
}

pub fn signal(pid: &str, signal: &str) {
    run("bash", &["-c", r#"kill -s "$0" "$1""#, signal, pid], "");
}

/// A process that is stopped until this is dropped.
pub struct Frozen(String);

impl Frozen {
    pub fn new(pid: &str) -> Self {
        signal(pid, "STOP");
        Self(pid.into())
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        signal(&self.0, "CONT");
    }
}

#[derive(Clone, Copy)]
pub struct Namespace(pub &'static str);

impl Namespace {
    pub fn create(self) -> Self {
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        self.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": self.0, "labels": labels}}));
        self
    }

    pub fn kubectl(self, args: &[&str]) -> String {
        run("kubectl", &[&["--namespace", self.0], args].concat(), "")
    }

    pub fn apply(self, object: &Value) {
        run(
            "kubectl",
            &[
                "--namespace",
                self.0,
                "apply",
                "--server-side",
                "--filename",
                "-",
            ],
            &object.to_string(),
        );
    }

    pub fn put(self, api_version: &str, kind: &str, name: &str, spec: Value) {
        self.apply(&json!({"apiVersion": api_version, "kind": kind, "metadata": {"name": name}, "spec": spec}));
    }

    pub fn patch(self, object: &str, patch: Value) {
        self.kubectl(&[
            "patch",
            object,
            "--type",
            "merge",
            "--patch",
            &patch.to_string(),
        ]);
    }

    pub fn get(self, object: &str) -> Value {
        serde_json::from_str(&self.kubectl(&["get", object, "--output", "json"])).unwrap()
    }

    /// `condition` is as kubectl takes it: `Ready` or `Ready=False`.
    pub fn wait(self, object: &str, condition: &str) {
        self.kubectl(&[
            "wait",
            object,
            "--timeout",
            "240s",
            "--for",
            &format!("condition={condition}"),
        ]);
    }

    pub fn cluster_ip(self, service: &str) -> IpAddr {
        text(&self.get(&format!("service/{service}"))["spec"]["clusterIP"])
            .parse()
            .unwrap()
    }

    pub fn pods(self, selector: &str) -> Vec<Pod> {
        let list = self.kubectl(&["get", "pods", "--selector", selector, "--output", "json"]);
        items(&serde_json::from_str::<Value>(&list).unwrap()["items"])
            .cloned()
            .map(Pod)
            .collect()
    }

    /// Until there are just so many, all ready.
    pub fn ready_pods(self, selector: &str, count: usize) -> Vec<Pod> {
        eventually(&format!("{count} ready pods of {selector}"), || {
            check(self.pods(selector), |pods| {
                pods.len() == count && pods.iter().all(Pod::is_ready)
            })
        })
    }

    /// Until the pods of `old` are gone, and as many new ones are ready.
    pub fn replaced_pods(self, selector: &str, old: &[Pod]) -> Vec<Pod> {
        let is_new = |pod: &Pod| pod.is_ready() && old.iter().all(|old| old.name() != pod.name());
        eventually(&format!("new pods of {selector}"), || {
            check(self.pods(selector), |pods| {
                pods.len() == old.len() && pods.iter().all(is_new)
            })
        })
    }
}

#[derive(Clone)]
pub struct Pod(pub Value);

impl Debug for Pod {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(
            formatter,
            "{} {}",
            self.name(),
            self.0["status"]["conditions"]
        )
    }
}

impl Pod {
    pub fn name(&self) -> &str {
        text(&self.0["metadata"]["name"])
    }

    pub fn ip(&self) -> IpAddr {
        text(&self.0["status"]["podIP"]).parse().unwrap()
    }

    pub fn is_ready(&self) -> bool {
        condition(&self.0, "Ready")["status"] == "True"
            && self.0["metadata"]["deletionTimestamp"].is_null()
    }

    /// When it last turned ready or unready.
    pub fn ready_since(&self) -> &str {
        text(&condition(&self.0, "Ready")["lastTransitionTime"])
    }

    pub fn container(&self, name: &str) -> &Value {
        let status = &self.0["status"];
        let mut all =
            items(&status["initContainerStatuses"]).chain(items(&status["containerStatuses"]));
        all.find(|container| container["name"] == name).unwrap()
    }

    pub fn pid(&self, container: &str) -> String {
        let id =
            text(&self.container(container)["containerID"]).trim_start_matches("containerd://");
        let tasks = run("ctr", &["tasks", "list"], "");
        tasks
            .lines()
            .find_map(|line| line.strip_prefix(id)?.split_whitespace().next())
            .unwrap()
            .into()
    }
}
