//! `pointsman quota`

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::Args;
use serde_json::Value;

use super::api_client::ApiFlags;
use super::output::{self, BOLD, Format, text};

#[derive(Args)]
pub struct Quota {
    #[command(flatten)]
    api: ApiFlags,
}

impl Quota {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let client = self.api.client()?;
        let filter = client
            .namespace()
            .await?
            .map(|name| format!("namespace={name}"));
        let quotas = client.list("/quotas", &filter.unwrap_or_default()).await?;
        match self.api.output {
            Format::Json => output::json(&quotas)?,
            Format::Text if quotas.is_empty() => {
                output::note("there is no such namespace of yours")
            }
            Format::Text => {
                output::styled(|out| quotas.iter().try_for_each(|it| write_text(out, it)))?
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn write_text(out: &mut dyn Write, quota: &Value) -> io::Result<()> {
    let title = format!("LIMIT OF {}", text(&quota["namespace"]));
    writeln!(out, "{BOLD}{title:<28} {:>8} {:>8}{BOLD:#}", "USED", "MAX")?;
    for limit in quota["limits"].as_array().into_iter().flatten() {
        let [name, used, max] = ["name", "used", "max"].map(|field| text(&limit[field]));
        let shared = if limit["shared"] == true {
            "  shared with other namespaces"
        } else {
            ""
        };
        writeln!(out, "{name:<28} {used:>8} {max:>8}{shared}")?;
    }
    Ok(())
}
