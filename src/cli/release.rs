//! `pointsman release-finalizers`: lets Plugins be deleted once there is no operator to do it.

use std::process::ExitCode;

use crate::{api::IN_USE_FINALIZER, cluster, operator};

pub async fn run() -> anyhow::Result<ExitCode> {
    let released = operator::release_finalizers(cluster::connect().await?.0).await?;
    let plural = if released == 1 { "" } else { "s" };
    super::output::print(&format!(
        "removed {IN_USE_FINALIZER} from {released} Plugin{plural}\n"
    ))
}
