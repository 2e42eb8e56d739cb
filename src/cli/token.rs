//! `pointsman token`

use std::{process::ExitCode, time::Duration};

use clap::Args;

use super::access_token;
use super::flags::OnlyNamespaceFlag;
use super::live::ContextFlag;
use super::output;

#[derive(Args)]
pub struct Token {
    #[command(flatten)]
    namespace: OnlyNamespaceFlag,
    /// How long the token lasts
    #[arg(long, env = "POINTSMAN_DURATION", value_name = "DURATION", default_value = "1h", value_parser = access_token::lifetime)]
    duration: Duration,
    #[command(flatten)]
    context: ContextFlag,
}

impl Token {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let client = crate::cluster::client(self.context.config().await?)?;
        let namespace = self
            .namespace
            .namespace
            .as_deref()
            .unwrap_or(client.default_namespace());
        let token = access_token::issue(&client, namespace, self.duration).await?;
        output::print(&format!("{}\n", token.expose()))
    }
}
