//! Runs the commands of docs/getting-started.md, in one shell, as its reader would.
//!
//! A `sh` block runs once and must succeed. A command of a `console` block is repeated until it prints what the page
//! shows, where a number stands for any number and `...` for any text.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Child, ChildStdout, Command, Stdio},
};

use regex::Regex;

use crate::harness::*;

struct Step {
    commands: String,
    shown: Option<String>,
}

fn steps(page: &str) -> Vec<Step> {
    let mut steps = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", commands) => steps.push(Step {
                commands: commands.into(),
                shown: None,
            }),
            ("console", session) => {
                for exchange in session.strip_prefix("$ ").unwrap().split("\n$ ") {
                    let (command, shown) = exchange.split_once('\n').unwrap();
                    steps.push(Step {
                        commands: command.into(),
                        shown: Some(shown.into()),
                    });
                }
            }
            (language, _) => panic!("a `{language}` block would not be run"),
        }
    }
    steps
}

fn looks_like(shown: &str, printed: &str) -> bool {
    let words = |text: &str| {
        let text = Regex::new("[0-9]+").unwrap().replace_all(text, "0");
        text.split_whitespace().collect::<Vec<_>>().join(" ")
    };
    let parts: Vec<_> = words(shown)
        .split("...")
        .map(|part| regex::escape(part.trim()))
        .collect();
    Regex::new(&format!("^{}$", parts.join(".*")))
        .unwrap()
        .is_match(&words(printed))
}

struct Shell {
    bash: Child,
    verdicts: BufReader<ChildStdout>,
}

impl Shell {
    /// With what the page's first block leaves: the image in `$REGISTRY`, and `pointsman` on the path.
    fn start() -> Self {
        let programs = Path::new(env!("CARGO_BIN_EXE_pointsman")).parent().unwrap();
        let mut bash = Command::new("bash")
            .current_dir(ROOT)
            .env(
                "PATH",
                format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()),
            )
            .env(
                "REGISTRY",
                text(&chart_values()["image"]["repository"])
                    .strip_suffix("/pointsman")
                    .unwrap(),
            )
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let verdicts = BufReader::new(bash.stdout.take().unwrap());
        let mut shell = Self { bash, verdicts };
        shell
            .run("set -o pipefail; trap failed=1 ERR; trap 'kill $(jobs -p) 2>/dev/null' EXIT")
            .unwrap();
        shell
    }

    /// Gives what the commands print, which is the error if any of them fails.
    fn run(&mut self, commands: &str) -> Result<String, String> {
        // A file, since a pipe would be held open by commands in the background.
        let output = tempfile::NamedTempFile::new().unwrap();
        let script = format!(
            "failed=0; {{\n{commands}\n}} </dev/null >{:?} 2>&1; echo $failed\n",
            output.path()
        );
        self.bash
            .stdin
            .as_mut()
            .unwrap()
            .write_all(script.as_bytes())
            .unwrap();
        let mut verdict = String::new();
        self.verdicts.read_line(&mut verdict).unwrap();
        check(fs::read_to_string(output).unwrap(), |_| verdict == "0\n")
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        // This closes its input first, which ends it.
        self.bash.wait().unwrap();
    }
}

/// A node with the chart's images and a volume, but nothing of Pointsman. The other tests get their release back.
struct EmptyCluster {
    api_keys: Value,
}

impl EmptyCluster {
    fn new() -> Self {
        installed();
        let api_keys = SYSTEM.get("secret/pointsman-api-keys")["data"].take();
        run(
            "helm",
            &["uninstall", "pointsman", "--namespace", SYSTEM.0],
            "",
        );
        SYSTEM.kubectl(&["delete", "pods", "--all", "--grace-period", "1"]);
        SYSTEM.kubectl(&["delete", "configmaps,secrets,leases", "--all"]);
        Namespace("kube-system").kubectl(&[
            "delete",
            "lease",
            "pointsman-installation",
            "--ignore-not-found",
        ]);
        SYSTEM.kubectl(&["delete", "--filename", &format!("{ROOT}/crds")]);
        for file in fs::read_dir(text(&SYSTEM.get("pv/data")["spec"]["local"]["path"])).unwrap() {
            fs::remove_file(file.unwrap().path()).unwrap();
        }
        Self { api_keys }
    }

    fn restore(self) {
        SYSTEM.patch("secret/pointsman-api-keys", json!({"data": self.api_keys}));
        helm("upgrade", CHART, json!({}));
        SYSTEM.kubectl(&[
            "rollout",
            "status",
            "deployment/pointsman-operator",
            "--timeout",
            "240s",
        ]);
        installed();
        wait_for_a_clean_audit();
    }
}

#[test]
fn the_pages_commands_lead_from_helm_install_to_https_a_canary_and_a_rollback() {
    let page = fs::read_to_string(format!("{ROOT}/docs/getting-started.md")).unwrap();
    let app = text(&chart_values()["gateway"]["images"]["caddy"]).to_owned();
    assert!(
        page.contains(&app),
        "the node can pull no image, so the page's app must be {app}"
    );
    let mut steps = steps(&page);
    // The node has no registry, and gets what these commands build from `prepare_node`.
    assert!(steps.remove(0).commands.contains("docker build"));
    assert!(steps[0].commands.starts_with("helm install"));

    let cluster = EmptyCluster::new();
    let mut shell = Shell::start();
    for Step { commands, shown } in &steps {
        if let Some(shown) = shown {
            let printed = eventually(&format!("`{commands}` to print {shown:?}"), || {
                check(shell.run(commands)?, |printed| looks_like(shown, printed))
            });
            println!("$ {commands}\n{}", printed.trim_end());
        } else {
            shell
                .run(commands)
                .unwrap_or_else(|printed| panic!("{commands}failed:\n{printed}"));
        }
    }
    drop(shell);
    cluster.restore();
}

#[test]
fn only_numbers_spacing_and_marked_gaps_may_differ_from_the_page() {
    assert!(looks_like(
        "11 canary\n...\nend",
        "  9 canary\n91 stable\nend\n"
    ));
    assert!(!looks_like("100 canary", "9 canary\n91 stable"));
    assert!(!looks_like("9 canary\n91 stable", "100 canary"));
}
