//! Arguments and printing.

mod access_token;
mod agent;
mod api_client;
mod backup;
mod check;
mod clear_statuses;
mod config_costs;
mod dashboard;
mod delete_copies;
mod diff;
mod explain;
mod findings;
mod flags;
mod gateway_memory;
mod import;
mod ingress_report;
mod lifecycle;
mod live;
mod operator;
mod operator_link;
mod output;
mod ownership;
mod proposal;
mod quota;
mod release;
mod render;
mod replay;
mod request_counts;
mod runtime;
mod serve;
mod server;
mod telemetry;
mod token;
mod top;
mod upgrade_notes;
mod verify;

use std::{io::Write, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};

use output::print;
use runtime::block_on;

/// Routes traffic through Caddy, Traefik or its own engine, from Kubernetes objects.
#[derive(Parser)]
#[command(name = "pointsman", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the controllers
    Operator(Box<operator::Operator>),
    /// Run a gateway: load its proxy or take clients' connections, prove what is served, and run plugins
    Agent(Box<agent::Agent>),
    /// Serve the routes in some files, with no cluster, and follow edits to them
    Serve(Box<serve::Serve>),
    /// Print the CustomResourceDefinitions
    Crds,
    /// Print the proxy config that the operator would write
    Render(render::Render),
    /// Find all that the API server or the operator would refuse in some manifests
    Check(check::Check),
    /// Say which object serves a request, what it does with it, and why
    Explain(explain::Explain),
    /// Say what a change to manifests does to routing
    Diff(diff::Diff),
    /// Turn Ingress and Traefik IngressRoute objects into Pointsman manifests
    Import(import::Import),
    #[command(flatten)]
    Lifecycle(lifecycle::Lifecycle),
    /// Show the busiest and the most failing objects, live
    Top(top::Top),
    /// Show a namespace's limits, and how much of them it uses
    Quota(quota::Quota),
    /// Serve a namespace's dashboard on this machine
    Dashboard(dashboard::Dashboard),
    /// Print a token for the API and the dashboard, by your rights in a namespace
    Token(token::Token),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Have the operator look for a Domain's DNS record now
    Verify(verify::Verify),
    /// Write a copy of the SQLite store to standard output, also while the operator runs
    Backup(backup::SqliteStore),
    /// Replace the SQLite store with the backup on standard input, while no operator runs
    Restore(backup::SqliteStore),
    /// Take the in-use finalizer off every Plugin; run it at uninstall, once the operator has stopped
    ReleaseFinalizers,
    /// Delete the copies of tenants' Secrets; run it at uninstall, once the operator has stopped
    DeleteCopies(delete_copies::DeleteCopies),
    /// Take Pointsman's addresses and conditions off Ingresses and Gateway API's objects; run it at uninstall, once the operator has stopped
    ClearStatuses(clear_statuses::ClearStatuses),
}

/// Runs the `pointsman` command with this process's arguments.
pub fn run() -> ExitCode {
    // Fails only if a program that embeds us has chosen a provider already.
    let _ = crate::crypto::provider().install_default();
    match Cli::parse().command.run() {
        Ok(code) => code,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "error: {error:#}");
            ExitCode::from(2)
        }
    }
}

impl Command {
    fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Operator(operator) => operator.run(),
            Self::Agent(agent) => agent.run(),
            Self::Serve(command) => command.run(),
            Self::Crds => print(&crate::api::crds_yaml()?),
            Self::Render(command) => command.run(),
            Self::Check(command) => command.run(),
            Self::Explain(command) => command.run(),
            Self::Diff(command) => command.run(),
            Self::Import(command) => command.run(),
            Self::Completions { shell } => {
                // The generator panics if it cannot write, so it writes to memory.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "pointsman", &mut script);
                print(&String::from_utf8_lossy(&script))
            }
            Self::Backup(store) => block_on(store.backup()),
            Self::Restore(store) => block_on(store.restore()),
            Self::ReleaseFinalizers => block_on(release::run()),
            Self::ClearStatuses(command) => block_on(clear_statuses::run(command)),
            Self::DeleteCopies(command) => block_on(command.run()),
            Self::Lifecycle(command) => block_on(command.run()),
            Self::Top(top) => block_on(top.run()),
            Self::Quota(command) => block_on(command.run()),
            Self::Dashboard(command) => block_on(command.run()),
            Self::Token(command) => block_on(command.run()),
            Self::Verify(verify) => block_on(verify.run()),
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}

#[cfg(test)]
mod manual;
#[cfg(test)]
mod tests;
