//! Child processes that never outlive the test binary, and their logs.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    ffi::{OsStr, OsString},
    fs::{self, File, Permissions},
    io::Write,
    os::unix::{
        fs::{MetadataExt, PermissionsExt},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Output, Stdio},
    sync::{LazyLock, Mutex, OnceLock},
};

use super::{eventually, unique};

const NOBODY: u32 = 65534;
const TAIL_LINES: usize = 20;

/// Both shells wait on a pipe that closes when this process ends, however it ends.
struct Session {
    dir: PathBuf,
    /// Leads the process group of all our children, and kills it.
    group_leader: Child,
    _sweeper: Child,
}

static SESSION: LazyLock<Session> = LazyLock::new(|| {
    let dir = tempfile::Builder::new()
        .prefix("pointsman-rig-")
        .tempdir()
        .unwrap()
        .keep();
    fs::set_permissions(&dir, Permissions::from_mode(0o755)).unwrap();
    let at_exit = |script: &str| {
        let mut shell = Command::new("sh");
        shell
            .arg("-c")
            .arg(format!("trap '' HUP INT; read -r _; {script}"))
            .arg(&dir)
            .process_group(0);
        shell
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };
    // The interrupt lets PostgreSQL give back its shared memory.
    let group_leader = at_exit("kill -INT 0; sleep 1; kill -KILL 0");
    let _sweeper =
        at_exit(r#"sleep 2; if [ -e "$0/failed" ]; then rm -rf "$0"/*/; else rm -rf "$0"; fi"#);

    let report = std::panic::take_hook();
    let marker = dir.join("failed");
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        let _ = File::create(&marker);
        LOGS.take()
            .iter()
            .for_each(|log| eprintln!("{}", tail(log)));
    }));
    Session {
        dir,
        group_leader,
        _sweeper,
    }
});

thread_local! {
    /// The logs to show if this thread's test fails.
    static LOGS: RefCell<BTreeSet<PathBuf>> = const { RefCell::new(BTreeSet::new()) };
}

fn tail(log: &Path) -> String {
    let text = read_lossy(log);
    let lines: Vec<_> = text
        .lines()
        .map(|line| &line[..line.floor_char_boundary(500)])
        .collect();
    format!(
        "---- {} ----\n{}",
        log.display(),
        lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n")
    )
}

fn read_lossy(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

/// A new folder, removed when the test binary ends.
pub fn scratch_dir(name: &str) -> PathBuf {
    let dir = SESSION.dir.join(unique(&format!("{name}-")));
    fs::create_dir(&dir).unwrap();
    dir
}

fn is_root() -> bool {
    SESSION.dir.metadata().unwrap().uid() == 0
}

/// Hands `path` to the user that [`Launch::unprivileged`] runs as.
pub(super) fn give_away(path: &Path) {
    if is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

/// A path in the checkout.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

static OTHER_BINARY: OnceLock<PathBuf> = OnceLock::new();

/// In place of the one that Cargo built.
pub fn use_binary(path: PathBuf) {
    OTHER_BINARY.set(path).unwrap();
}

/// The binary under test.
pub fn binary() -> &'static Path {
    OTHER_BINARY
        .get()
        .map_or(Path::new(env!("CARGO_BIN_EXE_pointsman")), PathBuf::as_path)
}

pub fn pointsman() -> Launch {
    Launch::new("pointsman", binary())
}

/// Where a program of the rig is. A missing one fails the test with the command that installs it.
pub fn part(program: &str) -> PathBuf {
    static FOUND: Mutex<BTreeMap<String, PathBuf>> = Mutex::new(BTreeMap::new());
    if let Some(path) = FOUND.lock().unwrap().get(program) {
        return path.clone();
    }
    let output = Command::new(repository("scripts/install-rig"))
        .args(["--which", program])
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let path = PathBuf::from(String::from_utf8(output.stdout).unwrap().trim_end());
    FOUND.lock().unwrap().insert(program.into(), path.clone());
    path
}

/// A command line, to [`start`](Self::start) as a server or [`run`](Self::run) to its end.
#[derive(Clone, Debug)]
pub struct Launch {
    name: String,
    program: PathBuf,
    args: Vec<OsString>,
    env: BTreeMap<OsString, OsString>,
    input: Vec<u8>,
    unprivileged: bool,
}

impl Launch {
    /// `name` names the log.
    pub fn new(name: &str, program: impl Into<PathBuf>) -> Self {
        let (args, env, input) = Default::default();
        Self {
            name: name.into(),
            program: program.into(),
            args,
            env,
            input,
            unprivileged: false,
        }
    }

    pub fn named(self, name: &str) -> Self {
        Self {
            name: name.into(),
            ..self
        }
    }

    pub fn arg(self, arg: impl AsRef<OsStr>) -> Self {
        self.args([arg])
    }

    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.args
            .extend(args.into_iter().map(|arg| arg.as_ref().to_owned()));
        self
    }

    pub fn env(mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.env.insert(name.as_ref().into(), value.as_ref().into());
        self
    }

    /// Standard input, for `run`.
    pub fn input(self, input: impl Into<Vec<u8>>) -> Self {
        Self {
            input: input.into(),
            ..self
        }
    }

    /// Runs as `nobody` if the tests run as root.
    pub fn unprivileged(self) -> Self {
        Self {
            unprivileged: true,
            ..self
        }
    }

    /// Adds the arguments and variables of `more`, whose variables win.
    pub(super) fn extended(mut self, more: &Self) -> Self {
        self.env.extend(more.env.clone());
        self.args(&more.args)
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        // The developer's own cluster and settings must not reach a test.
        for (name, _) in std::env::vars_os() {
            let text = name.to_string_lossy();
            if ["POINTSMAN_", "KUBERNETES_", "HELM_"]
                .iter()
                .any(|prefix| text.starts_with(prefix))
                && !text.starts_with("POINTSMAN_RIG_")
            {
                command.env_remove(name);
            }
        }
        command
            .env("KUBECONFIG", SESSION.dir.join("no-cluster"))
            .args(&self.args)
            .envs(&self.env);
        command.process_group(SESSION.group_leader.id().try_into().unwrap());
        if self.unprivileged && is_root() {
            command.uid(NOBODY).gid(NOBODY).current_dir("/");
        }
        command
    }

    fn spawn(&self, stdin: Stdio, stdout: Stdio, stderr: Stdio) -> Child {
        let child = self
            .command()
            .stdin(stdin)
            .stdout(stdout)
            .stderr(stderr)
            .spawn();
        child.unwrap_or_else(|error| {
            let hint = if self.unprivileged {
                " (set POINTSMAN_RIG_CACHE to a folder that all can read)"
            } else {
                ""
            };
            panic!("cannot start {}: {error}{hint}", self.program.display())
        })
    }

    pub async fn output(&self) -> Output {
        let mut child = self.spawn(Stdio::piped(), Stdio::piped(), Stdio::piped());
        let mut stdin = child.stdin.take().unwrap();
        let input = self.input.clone();
        std::thread::spawn(move || stdin.write_all(&input));
        tokio::task::spawn_blocking(|| child.wait_with_output())
            .await
            .unwrap()
            .unwrap()
    }

    /// Standard output if it succeeds, or else standard error.
    pub async fn try_run(&self) -> Result<String, String> {
        let Output {
            status,
            stdout,
            stderr,
        } = self.output().await;
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        if status.success() {
            Ok(text(&stdout))
        } else {
            Err(text(if stderr.is_empty() { &stdout } else { &stderr }))
        }
    }

    pub async fn run(&self) -> String {
        self.try_run()
            .await
            .unwrap_or_else(|error| panic!("{} {:?} failed:\n{error}", self.name, self.args))
    }

    pub fn start(self) -> Process {
        let log = SESSION
            .dir
            .join(unique(&format!("{}-", self.name)) + ".log");
        let process = Process {
            launch: self,
            log,
            child: Mutex::new(None),
        };
        process.start();
        process
    }
}

/// A running program. Dropping it kills it.
pub struct Process {
    launch: Launch,
    log: PathBuf,
    child: Mutex<Option<Child>>,
}

impl Process {
    /// Starts it again, with the same command line and log. It is killed first if it runs.
    pub fn start(&self) {
        self.kill();
        self.show_log_on_failure();
        let log = File::options()
            .create(true)
            .append(true)
            .open(&self.log)
            .unwrap();
        let child = self
            .launch
            .spawn(Stdio::null(), log.try_clone().unwrap().into(), log.into());
        *self.child.lock().unwrap() = Some(child);
    }

    /// `kill -9`.
    pub fn kill(&self) {
        if let Some(child) = self.child.lock().unwrap().as_mut() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Sends a signal such as `TERM`, `STOP` or `CONT`, unless the process has ended.
    pub fn signal(&self, name: &str) {
        if self.exit_status().is_none() {
            Command::new("sh")
                .arg("-c")
                .arg(format!("kill -{name} {}", self.pid()))
                .status()
                .unwrap();
        }
    }

    /// Sends SIGTERM and waits for the end.
    pub async fn stop(&self) -> ExitStatus {
        self.signal("TERM");
        self.wait().await
    }

    pub async fn wait(&self) -> ExitStatus {
        eventually(&format!("{} to end", self.launch.name), async || {
            self.exit_status()
        })
        .await
    }

    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.child
            .lock()
            .unwrap()
            .as_mut()
            .and_then(|child| child.try_wait().unwrap())
    }

    pub fn assert_running(&self) {
        if let Some(status) = self.exit_status() {
            self.show_log_on_failure();
            panic!("{} has ended: {status}", self.launch.name);
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.lock().unwrap().as_ref().map(Child::id).unwrap()
    }

    /// Standard output and error, of every start.
    pub fn log(&self) -> String {
        read_lossy(&self.log)
    }

    /// For a process that another test started.
    pub fn show_log_on_failure(&self) {
        LOGS.with_borrow_mut(|logs| logs.insert(self.log.clone()));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
