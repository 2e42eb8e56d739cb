//! The commands that read manifests, as a pipeline runs them.

mod live;
mod manual;
mod proxies;
mod replay;
mod search;
mod usage;
mod verdicts;

use crate::harness::*;

/// How a command ended.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("{self:?}"))
    }

    fn findings(&self) -> Vec<Value> {
        serde_json::from_value(self.json()["findings"].take()).unwrap()
    }
}

/// With the permissions of the rig's operator.
fn cli(line: &str) -> Launch {
    let permitted = pointsman()
        .env("POINTSMAN_TRUSTED_DOMAINS", "localhost,test")
        .env("POINTSMAN_ALLOW_LOOPBACK", "true");
    permitted.args(line.split(' '))
}

pub async fn run(launch: Launch) -> Ran {
    let output = launch.output().await;
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Ran {
        code: output.status.code().unwrap(),
        out,
        err,
    }
}

fn manifest(kind: &str, namespace: &str, name: &str, spec: &str) -> String {
    format!(
        "---\n{{apiVersion: pointsman.dev/v1alpha1, kind: {kind}, metadata: {{name: {name}, namespace: {namespace}}}, spec: {spec}}}\n"
    )
}

fn mapping(namespace: &str, name: &str, host: &str, more: &str) -> String {
    manifest(
        "ServiceDomainMapping",
        namespace,
        name,
        &format!("{{domain: {host}, service: web, internalPort: 80, {more}}}"),
    )
}
