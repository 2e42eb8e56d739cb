//! A browser's cookies, with requests that a test can look at one by one.

use std::collections::BTreeMap;

use super::{Provider, location, target};
use crate::harness::*;

#[derive(Clone)]
pub struct Visitor<'a> {
    pub gateway: &'a Gateway,
    pub host: String,
    pub cookies: BTreeMap<String, String>,
}

impl<'a> Visitor<'a> {
    pub fn new(gateway: &'a Gateway, host: &str) -> Self {
        Self {
            gateway,
            host: host.into(),
            cookies: BTreeMap::new(),
        }
    }

    /// As a page's script makes it.
    pub fn fetch(&self, target: &str) -> Request {
        let cookies = self
            .cookies
            .iter()
            .map(|(name, value)| format!("{name}={value}"));
        let request = self.gateway.http(&self.host, target).without_reload();
        request.header("Cookie", Vec::from_iter(cookies).join("; "))
    }

    /// Follows no redirect.
    pub async fn open(&mut self, target: &str) -> Response {
        self.send(self.fetch(target).header("Accept", "text/html"))
            .await
    }

    pub async fn send(&mut self, request: Request) -> Response {
        let response = request.send().await;
        for (_, line) in response
            .headers
            .iter()
            .filter(|(name, _)| name == "set-cookie")
        {
            assert!(
                line.len() <= 4096 && line.contains("; HttpOnly; SameSite=Lax"),
                "{line}"
            );
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            if line.ends_with("Max-Age=0") {
                self.cookies.remove(name);
            } else {
                self.cookies.insert(name.into(), value.into());
            }
        }
        response
    }

    /// Gives the target of the callback, which is still to be opened.
    pub async fn start_sign_in(&mut self, provider: &Provider, page: &str) -> String {
        let callback = provider.authorize(&location(&self.open(page).await));
        assert_eq!(callback.host_str(), Some(&*self.host));
        target(&callback).into()
    }

    /// Gives the callback's response.
    pub async fn try_sign_in(&mut self, provider: &Provider, page: &str) -> Response {
        let callback = self.start_sign_in(provider, page).await;
        self.open(&callback).await
    }

    /// Gives the request that the backend gets in the end.
    pub async fn sign_in(&mut self, provider: &Provider, page: &str) -> Echo {
        let back = location(&self.try_sign_in(provider, page).await);
        assert_eq!(back.as_str(), format!("http://{}{page}", self.host));
        self.open(page).await.echo()
    }

    pub fn session_cookies(&self) -> usize {
        let names = self.cookies.keys();
        names
            .filter(|name| name.starts_with("pointsman-oidc-") && !name.ends_with("browser"))
            .count()
    }
}
