//! Signs in to the operator by the user's rights in Kubernetes.

use std::time::Duration;

use anyhow::{Context, anyhow};
use k8s_openapi::api::authentication::v1::SelfSubjectReview;
use kube::{Api, Client};

use crate::api::{AccessToken, AccessTokenSpec, MAX_TOKEN_SECONDS, Token};
use crate::cluster::{message_of, status_of};

pub async fn issue(client: &Client, namespace: &str, lifetime: Duration) -> anyhow::Result<Token> {
    let review = Api::all(client.clone())
        .create(&Default::default(), &SelfSubjectReview::default())
        .await
        .map_err(|error| {
            anyhow!(
                "cannot sign in to the cluster; check KUBECONFIG ({})",
                message_of(&error)
            )
        })?;
    // The user's `extra` stays here, as some clusters keep an assertion of the sign-in in it.
    let user = review
        .status
        .and_then(|status| status.user_info)
        .unwrap_or_default();
    let spec = AccessTokenSpec {
        user: user
            .username
            .context("the cluster does not say who you are; use an API key")?,
        groups: user.groups.unwrap_or_default(),
        expiration_seconds: lifetime.as_secs().try_into()?,
    };
    let token =
        Token::generate(namespace).map_err(|_| anyhow!("the system gives no random numbers"))?;
    let object = AccessToken::new(&token.object_name(), spec);
    let tokens = Api::namespaced(client.clone(), namespace);
    let Err(error) = tokens.create(&Default::default(), &object).await else {
        return Ok(token);
    };
    let fix = match status_of(&error) {
        Some(403) => "choose a namespace that you may edit with -n, or give an API key",
        Some(404) => "check its name, and that the cluster has this version's CRDs",
        _ => "try again",
    };
    Err(anyhow!(
        "cannot sign in for the namespace {namespace} ({}); {fix}",
        message_of(&error)
    ))
}

pub async fn revoke(client: &Client, token: &Token) -> kube::Result<()> {
    let tokens = Api::<AccessToken>::namespaced(client.clone(), token.namespace());
    match tokens
        .delete(&token.object_name(), &Default::default())
        .await
    {
        Err(error) if status_of(&error) != Some(404) => Err(error),
        _ => Ok(()),
    }
}

pub fn lifetime(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_secs(1)..=Duration::from_secs(MAX_TOKEN_SECONDS.into());
    let duration = humantime::parse_duration(text).ok();
    duration
        .filter(|it| allowed.contains(it))
        .ok_or("write a duration from 1s to 12h")
}
