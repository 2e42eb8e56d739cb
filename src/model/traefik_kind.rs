//! The kinds of Traefik's that its Ingresses and IngressRoutes refer to.

use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TraefikKind {
    pub name: &'static str,
    pub group: &'static str,
}

impl TraefikKind {
    /// Traefik 2 reads both, and prefers the first.
    pub const GROUPS: [&str; 2] = ["traefik.io", "traefik.containo.us"];
    pub const VERSION: &str = "v1alpha1";
    pub const MIDDLEWARE: &str = "Middleware";
    pub const TLS_OPTION: &str = "TLSOption";
    pub const SERVERS_TRANSPORT: &str = "ServersTransport";
    pub const SERVICE: &str = "TraefikService";
    const NAMED_BY_INGRESSES: [&str; 3] =
        [Self::MIDDLEWARE, Self::TLS_OPTION, Self::SERVERS_TRANSPORT];
    pub const WATCHED_COUNT: usize = Self::GROUPS.len() * Self::NAMED_BY_INGRESSES.len();

    /// Those that the operator reads.
    pub fn watched() -> impl Iterator<Item = Self> {
        Self::GROUPS
            .into_iter()
            .flat_map(|group| Self::NAMED_BY_INGRESSES.map(|name| Self { name, group }))
    }

    pub fn of(object: &Value) -> Option<Self> {
        let (group, _) = object["apiVersion"].as_str()?.split_once('/')?;
        let name = Self::NAMED_BY_INGRESSES
            .into_iter()
            .chain([Self::SERVICE])
            .find(|name| object["kind"] == *name)?;
        Some(Self {
            name,
            group: Self::GROUPS.into_iter().find(|known| *known == group)?,
        })
    }

    /// The name in API paths.
    pub fn plural(self) -> String {
        self.name.to_lowercase() + "s"
    }
}
