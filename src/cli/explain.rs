//! `pointsman explain`

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, anyhow};
use clap::{Args, builder::BoolishValueParser};

use super::findings;
use super::flags::{self, NamespaceFlag, ServingFlags};
use super::live::ClusterFlags;
use super::output::{self, BOLD, Format, GREEN, RED, YELLOW};
use crate::compiler::Snapshot;
use crate::model::{EGRESS_ROOT, ObjectKey, Table};
use crate::offline::manifests;
use crate::offline::report::{self, Explanation, Source};

#[derive(Args)]
pub struct Explain {
    /// The request, such as https://api.example.com/v1/users; with --as, /proxy/ALIAS/PATH will do
    url: String,
    /// A file, a folder, or - for standard input; may be repeated. Without it, the cluster is asked
    #[arg(
        short,
        long = "filename",
        env = "POINTSMAN_FILENAME",
        value_name = "PATH"
    )]
    files: Vec<PathBuf>,
    #[command(flatten)]
    namespace: NamespaceFlag,
    /// The request's method
    #[arg(short = 'X', long, env = "POINTSMAN_METHOD", default_value = "GET")]
    method: String,
    /// A header of the request, as 'Name: value'; may be repeated
    #[arg(
        short = 'H',
        long = "header",
        env = "POINTSMAN_HEADER",
        hide_env_values = true,
        value_name = "HEADER"
    )]
    headers: Vec<String>,
    /// Explain an egress call by a workload of this namespace
    #[arg(long = "as", env = "POINTSMAN_AS", value_name = "NAMESPACE", value_parser = manifests::namespace)]
    caller: Option<String>,
    /// The Gateway that gets the request; by default the chart's own pods, or else the first Gateway with a route for it
    #[arg(long, env = "POINTSMAN_GATEWAY", value_name = "NAMESPACE/NAME", value_parser = flags::gateway)]
    gateway: Option<ObjectKey>,
    /// Explain the CORS preflight that a browser sends before the request
    #[arg(long, env = "POINTSMAN_PREFLIGHT", value_parser = BoolishValueParser::new())]
    preflight: bool,
    /// Lay the files over the cluster's objects
    #[arg(long, env = "POINTSMAN_CLUSTER", value_parser = BoolishValueParser::new())]
    cluster: bool,
    /// The HTTPS port that clients see, for redirects
    #[arg(long, env = "POINTSMAN_PUBLIC_HTTPS_PORT", value_name = "PORT", default_value_t = 443, value_parser = clap::value_parser!(u16).range(1..))]
    public_https_port: u16,
    /// How to print the answer
    #[arg(short, long, env = "POINTSMAN_OUTPUT", default_value = "text")]
    output: Format,
    #[command(flatten)]
    serving: ServingFlags,
    #[command(flatten)]
    live: ClusterFlags,
}

impl Explain {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let mut request = report::request(&self.method, &self.url, self.caller.as_deref())
            .map_err(|why| anyhow!(why))?;
        request.headers = report::headers(&self.headers).map_err(|why| anyhow!(why))?;
        if self.preflight {
            request = request.preflight();
        }
        let table = if self.files.is_empty() {
            super::runtime::block_on(self.live_table())?
        } else {
            self.table_of_files()?
        };
        let (table, request) = report::scoped(&table, &request, self.gateway.as_ref(), &|_| true)
            .map_err(|why| anyhow!(why))?;
        let explanation = report::explain(&table, &request, self.public_https_port, &|_| true)
            .context("the route is hidden")?;
        if explanation.object.is_none()
            && request.caller.is_none()
            && request.target.starts_with(&format!("{EGRESS_ROOT}/"))
        {
            output::note("for an egress call, give the caller with --as NAMESPACE");
        }
        match self.output {
            Format::Json => output::json(&explanation)?,
            Format::Text => output::styled(|out| write_text(out, &explanation))?,
        }
        Ok(ExitCode::SUCCESS)
    }

    fn table_of_files(&self) -> anyhow::Result<Arc<Table>> {
        let manifests = findings::read(&self.files, &self.namespace.namespace)?;
        let settings = self.serving.settings();
        let files = &manifests.objects.snapshot;
        if self.cluster {
            let overlay = super::runtime::block_on(async {
                self.live
                    .connect()
                    .await?
                    .overlay(files, |_| false, settings)
                    .await
            })?;
            findings::report_aside(&manifests::findings(
                &manifests,
                &overlay.snapshot,
                &overlay.after,
                Some(&overlay.before),
            ));
            return Ok(overlay.after.table);
        }
        self.live.note_if_unused();
        let compiled = manifests.objects.compile(&settings);
        findings::note_passed_over(&manifests, &compiled);
        findings::report_aside(&manifests::findings(&manifests, files, &compiled, None));
        Ok(compiled.table)
    }

    async fn live_table(&self) -> anyhow::Result<Arc<Table>> {
        let cluster = self.live.connect().await?;
        let why = match cluster.published().await {
            Ok(table) => return Ok(Arc::new(table)),
            Err(why) => why,
        };
        let overlay = cluster
            .overlay(&Snapshot::default(), |_| false, self.serving.settings())
            .await?;
        output::note(&format!(
            "the published table cannot be read ({why}), so this is from the cluster's objects; it shows no hold, rollback or last accepted spec"
        ));
        Ok(overlay.before.table)
    }
}

fn write_text(out: &mut dyn Write, explanation: &Explanation) -> io::Result<()> {
    let Explanation {
        action,
        status,
        code,
        message,
        object,
        target,
        upstream,
        endpoints,
        ..
    } = explanation;
    let colour = match *action {
        "forward" => GREEN,
        "reject" => RED,
        _ => YELLOW,
    };
    let parts: Vec<String> = status
        .map(|status| status.to_string())
        .into_iter()
        .chain(code.clone())
        .chain(target.clone())
        .collect();
    writeln!(
        out,
        "{colour}{action}{colour:#} {}\n{message}",
        parts.join(" ")
    )?;

    let mut rows: Vec<(&str, String)> = Vec::new();
    rows.extend(
        explanation
            .gateway
            .iter()
            .map(|gateway| ("gateway", gateway.to_string())),
    );
    rows.extend(object.iter().map(|object| ("object", object.to_string())));
    rows.extend(
        upstream
            .iter()
            .map(|upstream| ("upstream", upstream.to_string())),
    );
    rows.extend(endpoints.iter().map(|endpoint| {
        let weight = if endpoints.len() > 1 {
            format!(", weight {}", endpoint.weight)
        } else {
            String::new()
        };
        let host = if endpoint.host.is_empty() {
            "the caller's Host".into()
        } else {
            format!("Host {}", endpoint.host)
        };
        ("endpoint", format!("{} with {host}{weight}", endpoint.url))
    }));
    rows.extend(explanation.timeout.iter().map(|timeout| {
        (
            "timeout",
            format!("{timeout}{}", explanation.source_of("timeout")),
        )
    }));
    rows.extend(explanation.backend_settings());
    rows.extend(explanation.rate_limits.iter().map(|limit| {
        (
            "rate limit",
            format!("{}, {}", limit.description, from(&limit.source)),
        )
    }));
    rows.extend(explanation.plugins.iter().map(|plugin| {
        (
            "plugin",
            format!(
                "{} ({}), {}",
                plugin.name,
                format!("{:?}", plugin.phase).to_lowercase(),
                from(&plugin.source)
            ),
        )
    }));
    for (side, headers) in [
        ("request", &explanation.request_headers),
        ("response", &explanation.response_headers),
    ] {
        let changes = [("sets", &headers.set), ("removes", &headers.remove)]
            .into_iter()
            .filter(|(_, names)| !names.is_empty());
        rows.extend(changes.map(|(verb, names)| {
            (
                side,
                format!("{verb} {}{}", names.join(", "), explanation.source_of(side)),
            )
        }));
    }
    rows.extend(
        explanation
            .candidates
            .iter()
            .map(|lost| ("passed over", format!("{}: {}", lost.object, lost.reason))),
    );
    if explanation.candidates_omitted > 0 {
        let more = format!("{} more", explanation.candidates_omitted);
        rows.push(("passed over", more));
    }
    rows.iter().try_for_each(|(label, text)| {
        writeln!(
            out,
            "  {BOLD}{label:<11}{BOLD:#}  {}",
            output::printable(text)
        )
    })
}

fn from(source: &Source) -> String {
    let verb = match (source.inherited, source.sharing) {
        (false, _) => "from",
        (true, crate::model::Sharing::Enforce) => "enforced by",
        (true, _) => "inherited from",
    };
    format!(
        "{verb} {}",
        source
            .declared_by
            .as_ref()
            .map_or("another namespace".into(), ToString::to_string)
    )
}
