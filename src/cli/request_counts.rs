//! How busy the routes of a diff are, by the operator's counts.

use std::{collections::BTreeSet, time::Duration};

use serde::{Deserialize, Serialize};

use super::api_client::OperatorFlags;
use super::live::ClusterFlags;
use super::output;
use crate::cluster::traffic::{MINUTES, abbreviated};
use crate::model::{Kind, Name};
use crate::offline::report::{Change, ChangeKind, Diff, ObjectName};

/// The diff is whole without the counts, so it does not wait long for them.
const PATIENCE: Duration = Duration::from_secs(5);
/// With no key, each namespace takes a sign-in of its own.
const MAX_NAMESPACES: usize = 20;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RequestCount {
    pub object: ObjectName,
    /// In the last hour, or since the operator has started.
    requests: u64,
    requests_per_second: f64,
}

/// A row of the API's list.
#[derive(Deserialize)]
struct Row {
    object: Option<ObjectName>,
    requests: u64,
    requests_per_second: f64,
}

impl RequestCount {
    pub fn sentence(&self) -> String {
        if self.requests == 0 {
            return "no request was counted in the last hour".into();
        }
        format!(
            "{} in the last hour, {} a second",
            output::count(self.requests as usize, "request"),
            abbreviated(self.requests_per_second)
        )
    }
}

/// One for each route that is changed or removed. If the operator cannot be asked, a note says why.
pub async fn of(
    diff: &Diff,
    operator: &OperatorFlags,
    cluster: &ClusterFlags,
) -> Vec<RequestCount> {
    let had_requests =
        |it: &&Change| it.change != ChangeKind::Added && it.object.kind >= Kind::Route;
    let routes: Vec<_> = diff
        .changes
        .iter()
        .filter(had_requests)
        .map(|it| &it.object)
        .collect();
    let mut counts = Vec::new();
    if let Err(error) = fetch(
        &routes,
        &operator.with_timeout_up_to(PATIENCE),
        cluster,
        &mut counts,
    )
    .await
    {
        output::note(&format!(
            "it is not known how busy the changed routes are: {error:#}"
        ));
    }
    counts
}

async fn fetch(
    routes: &[&ObjectName],
    operator: &OperatorFlags,
    cluster: &ClusterFlags,
    counts: &mut Vec<RequestCount>,
) -> anyhow::Result<()> {
    let sign_in_of = |route: &ObjectName| {
        operator
            .api_key()
            .is_none()
            .then(|| route.namespace.clone())
    };
    let sign_ins: BTreeSet<Option<Name>> = routes.iter().map(|route| sign_in_of(route)).collect();
    anyhow::ensure!(
        sign_ins.len() <= MAX_NAMESPACES,
        "they are in over {MAX_NAMESPACES} namespaces; give an API key"
    );
    for namespace in sign_ins {
        let client = operator.client(cluster, namespace.as_deref().map(Into::into))?;
        let pods = client.get("/traffic/history").await?;
        anyhow::ensure!(
            pods["counted_gateway_pods"] != 0,
            "no gateway pod counts requests"
        );
        // A key sees no counts of other tenants, which must not pass for none.
        let visible = client.list("/quotas", "").await?;
        let visible: BTreeSet<_> = visible
            .iter()
            .filter_map(|it| it["namespace"].as_str())
            .collect();
        let mut rows = std::collections::HashMap::new();
        for row in client
            .list("/traffic", &format!("minutes={MINUTES}"))
            .await?
        {
            let row: Row = serde_json::from_value(row)?;
            rows.extend(
                row.object
                    .as_ref()
                    .map(ToString::to_string)
                    .map(|name| (name, row)),
            );
        }
        for route in routes
            .iter()
            .filter(|route| visible.contains(&*route.namespace))
        {
            let row = rows.get(&route.to_string());
            counts.push(RequestCount {
                object: (*route).clone(),
                requests: row.map_or(0, |row| row.requests),
                requests_per_second: row.map_or(0.0, |row| row.requests_per_second),
            });
        }
    }
    Ok(())
}
