//! `pointsman delete-copies`: removes what the operator made for agents, once there is no operator to do it.

use std::{fmt::Debug, process::ExitCode};

use anyhow::Context;
use clap::Args;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use k8s_openapi::api::rbac::v1::{Role, RoleBinding};
use kube::api::{DeleteParams, ListParams};
use kube::{Api, Client, Resource};
use serde::de::DeserializeOwned;

use crate::cluster;
use crate::cluster::bundle::{ACCESS_LABEL, SECRET_LABEL};
use crate::cluster::discovery::POD_ADDRESSES_LABEL;

#[derive(Args)]
pub struct DeleteCopies {
    /// The operator's namespace
    #[arg(short, long, env = "POINTSMAN_NAMESPACE", value_name = "NAMESPACE")]
    namespace: String,
}

impl DeleteCopies {
    /// Issued certificates and the installation's own keys are no copies, and stay.
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let (client, _) = cluster::connect().await?;
        let namespace = &self.namespace;
        delete_labelled::<Secret>(&client, namespace, &format!("{SECRET_LABEL}=copy")).await?;
        delete_labelled::<RoleBinding>(&client, namespace, ACCESS_LABEL).await?;
        delete_labelled::<Role>(&client, namespace, ACCESS_LABEL).await?;
        delete_labelled::<ConfigMap>(&client, namespace, ACCESS_LABEL).await?;
        delete_labelled::<ConfigMap>(&client, namespace, POD_ADDRESSES_LABEL).await?;
        super::output::print(&format!(
            "{namespace} has no more copies of tenants' Secrets\n"
        ))
    }
}

async fn delete_labelled<K>(client: &Client, namespace: &str, selector: &str) -> anyhow::Result<()>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>
        + Clone
        + Debug
        + DeserializeOwned,
{
    let api = Api::<K>::namespaced(client.clone(), namespace);
    let deleted = api
        .delete_collection(
            &DeleteParams::default(),
            &ListParams::default().labels(selector),
        )
        .await;
    deleted.map(drop).with_context(|| {
        format!(
            "cannot delete the {} of {namespace} with {selector}",
            K::plural(&())
        )
    })
}
