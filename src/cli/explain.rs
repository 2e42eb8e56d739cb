//! `pointsman explain`

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, anyhow};
use clap::{Args, builder::BoolishValueParser};

use super::api_client::OperatorFlags;
use super::findings;
use super::flags::{self, NamespaceFlag, ServingFlags, TrustedProxiesFlag};
use super::live::{ClusterFlags, NoClusterView};
use super::output::{self, BOLD, Format, GREEN, RED, YELLOW};
use crate::compiler::Snapshot;
use crate::model::{EGRESS_ROOT, ObjectKey, Request, Table};
use crate::offline::manifests;
use crate::offline::report::{self, Connection, Explanation, Summary};

#[derive(Args)]
pub struct Explain {
    /// The request, such as https://api.example.com/v1/users, or a connection, such as tcp://db.example.com:5432; with --as, /proxy/ALIAS/PATH will do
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
    /// How to print the result
    #[arg(short, long, env = "POINTSMAN_OUTPUT", default_value = "text")]
    output: Format,
    #[command(flatten)]
    serving: ServingFlags,
    #[command(flatten)]
    proxies: TrustedProxiesFlag,
    #[command(flatten)]
    live: ClusterFlags,
    #[command(flatten)]
    operator: OperatorFlags,
}

enum Question {
    Request(Box<Request>),
    Connection(Connection),
}

impl Explain {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let question = self.question().map_err(|why| anyhow!(why))?;
        let table = if self.files.is_empty() {
            match super::runtime::block_on(self.live_table()) {
                Err(why) if why.is::<NoClusterView>() => {
                    let asked = super::runtime::block_on(self.ask_operator(&question));
                    return asked.map_err(|error| super::api_client::instead_of(why, error));
                }
                table => table?,
            }
        } else {
            self.table_of_files()?
        };
        let explanation = match &question {
            Question::Request(request) => self.explain_request(&table, request)?,
            Question::Connection(connection) => {
                report::explain_connection(&table, connection, self.gateway.as_ref(), &|_| true)
            }
        };
        match self.output {
            Format::Json => output::json(&explanation)?,
            Format::Text => output::styled(|out| write_text(out, &Summary::of(&explanation)))?,
        }
        Ok(ExitCode::SUCCESS)
    }

    fn question(&self) -> Result<Question, String> {
        if let Some(connection) = report::connection(&self.url) {
            if self.caller.is_some() || self.preflight || !self.headers.is_empty() {
                return Err("--as, --header and --preflight are for HTTP; leave them out".into());
            }
            return connection.map(Question::Connection);
        }
        let mut request = report::request(&self.method, &self.url, self.caller.as_deref())?;
        request.headers = report::headers(&self.headers)?;
        if self.preflight {
            request = request.preflight();
        }
        Ok(Question::Request(Box::new(request)))
    }

    fn explain_request(
        &self,
        table: &Arc<Table>,
        request: &Request,
    ) -> anyhow::Result<Explanation> {
        let (table, request) = report::scoped(table, request, self.gateway.as_ref(), &|_| true)
            .map_err(|why| anyhow!(why))?;
        let explanation = report::explain(&table, &request, self.public_https_port, &|_| true)
            .context("the route is hidden")?;
        if explanation.object.is_none()
            && request.caller.is_none()
            && request.target.starts_with(&format!("{EGRESS_ROOT}/"))
        {
            output::note("for an egress call, give the caller with --as NAMESPACE");
        }
        Ok(explanation)
    }

    /// For a user who cannot read the whole cluster.
    async fn ask_operator(&self, question: &Question) -> anyhow::Result<ExitCode> {
        let request = match question {
            Question::Request(request) => Some(request),
            Question::Connection(_) => None,
        };
        let namespace = self.caller.as_deref().or(self.namespace.given());
        let client = self
            .operator
            .client(&self.live, namespace.map(Into::into))?;
        let headers = request
            .iter()
            .flat_map(|it| &it.headers)
            .map(|(name, value)| {
                format!("{name}: {}\n", String::from_utf8_lossy(value.as_bytes()))
            });
        let gateway = self
            .gateway
            .as_ref()
            .map(|key| format!("{}/{}", key.namespace, key.name));
        let query = serde_urlencoded::to_string([
            ("url", Some(self.url.clone())),
            ("method", request.map(|it| it.method.clone())),
            ("headers", Some(headers.collect())),
            ("as", self.caller.clone()),
            ("gateway", gateway),
        ])?;
        match self.output {
            Format::Json => output::json(&client.get(&format!("/explain?{query}")).await?)?,
            Format::Text => {
                let summary = client.get(&format!("/explain/summary?{query}")).await?;
                let summary = serde_json::from_value(summary)?;
                output::styled(|out| write_text(out, &summary))?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }

    fn table_of_files(&self) -> anyhow::Result<Arc<Table>> {
        let manifests = findings::read(&self.files, self.namespace.or_default())?;
        let settings = self.proxies.add_to(self.serving.settings());
        let files = &manifests.objects.snapshot;
        if self.cluster {
            let overlay = super::runtime::block_on(async {
                self.live
                    .connect()
                    .await?
                    .overlay(files, |_| {}, settings)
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
            .overlay(
                &Snapshot::default(),
                |_| {},
                self.proxies.add_to(self.serving.settings()),
            )
            .await?;
        output::note(&format!(
            "the published table cannot be read ({why}), so this is from the cluster's objects; it shows no hold, rollback or last accepted spec"
        ));
        Ok(overlay.before.table)
    }
}

fn write_text(out: &mut dyn Write, summary: &Summary) -> io::Result<()> {
    let colour = match summary.action.as_str() {
        "forward" => GREEN,
        "reject" => RED,
        _ => YELLOW,
    };
    let [action, result, message] =
        [&summary.action, &summary.result, &summary.message].map(|text| output::printable(text));
    writeln!(out, "{colour}{action}{colour:#} {result}\n{message}")?;
    for row in &summary.rows {
        let label = output::printable(&row.label);
        writeln!(
            out,
            "  {BOLD}{label:<11}{BOLD:#}  {}",
            output::printable(&row.text)
        )?;
    }
    Ok(())
}
