//! A cluster, a database, the operator, and a gateway for each engine.

use futures::future::join_all;
use serde_json::json;
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit};

use super::{
    ADMIN_KEY, Cluster, Database, ENGINES, Gateway, Launch, Namespace, Operator, Postgres,
    eventually, pointsman,
};

/// The operator's own.
pub const SYSTEM_NAMESPACE: &str = "pointsman-system";

/// Limits how many tests run API servers of their own at once. A private [`Stack`] takes one for itself.
pub async fn private_slot() -> SemaphorePermit<'static> {
    static SLOTS: Semaphore = Semaphore::const_new(2);
    SLOTS.acquire().await.unwrap()
}

/// It trusts `localhost` and `test`, allows loopback, and has the API key [`ADMIN_KEY`].
pub struct Stack {
    pub gateways: Vec<Gateway>,
    pub operator: Operator,
    pub database: Database,
    /// The operator's own namespace.
    pub system: Namespace,
    pub cluster: Cluster,
    _slot: Option<SemaphorePermit<'static>>,
}

impl Stack {
    /// Keep to your own namespaces and hosts, and stop nothing. Other tests' edits reload Caddy, which closes a
    /// [`Connection`](super::Connection) that you keep.
    pub async fn shared() -> &'static Self {
        static SHARED: OnceCell<Stack> = OnceCell::const_new();
        let stack = SHARED.get_or_init(|| Self::builder().launch(None)).await;
        let gateways = stack
            .gateways
            .iter()
            .flat_map(|gateway| [&gateway.agent, &gateway.proxy]);
        for process in gateways
            .map(|process| &**process)
            .chain([&stack.operator.process])
        {
            process.show_log_on_failure();
            process.assert_running();
        }
        stack
    }

    /// For a stack of your own. A test should hold only one at a time.
    pub fn builder() -> StackBuilder {
        StackBuilder {
            engines: ENGINES.into(),
            database: None,
            operator: pointsman(),
            agent: pointsman(),
        }
    }

    pub async fn namespace(&self) -> Namespace {
        self.cluster.namespace().await
    }

    pub fn gateway(&self, engine: &str) -> &Gateway {
        self.gateways
            .iter()
            .find(|gateway| gateway.engine == engine)
            .unwrap()
    }
}

pub struct StackBuilder {
    engines: Vec<&'static str>,
    database: Option<Database>,
    operator: Launch,
    agent: Launch,
}

impl StackBuilder {
    /// The gateways to start. The operator publishes for all engines regardless. With none, it is agentless.
    pub fn gateways(self, engines: &[&'static str]) -> Self {
        Self {
            engines: engines.into(),
            ..self
        }
    }

    /// In place of a new one on the shared PostgreSQL.
    pub fn database(self, database: &Database) -> Self {
        Self {
            database: Some(database.clone()),
            ..self
        }
    }

    pub fn operator_args(
        self,
        args: impl IntoIterator<Item = impl AsRef<std::ffi::OsStr>>,
    ) -> Self {
        Self {
            operator: self.operator.args(args),
            ..self
        }
    }

    /// For the operator and the agents alike.
    pub fn env(self, name: &str, value: &str) -> Self {
        Self {
            operator: self.operator.env(name, value),
            agent: self.agent.env(name, value),
            ..self
        }
    }

    pub async fn start(self) -> Stack {
        self.launch(Some(private_slot().await)).await
    }

    async fn launch(self, slot: Option<SemaphorePermit<'static>>) -> Stack {
        let database = async {
            match self.database {
                Some(database) => database,
                None => Postgres::database().await,
            }
        };
        let (cluster, database) = tokio::join!(Cluster::start(), database);
        let system = cluster.namespace_named(SYSTEM_NAMESPACE).await;
        let admin = json!({"key": ADMIN_KEY, "role": "admin"}).to_string();
        system
            .secret("pointsman-api-keys", &[("admin", &admin)])
            .await;

        let agentless = self.engines.is_empty().to_string();
        let operator =
            Operator::command(&cluster, &database.url).env("POINTSMAN_AGENTLESS", agentless);
        let operator = Operator::start(operator.extended(&self.operator)).await;
        let agent = Gateway::command(&cluster).extended(&self.agent);
        let gateways = join_all(
            self.engines
                .iter()
                .map(|engine| Gateway::start(engine, agent.clone())),
        )
        .await;
        // Until then, Programmed would not speak for every gateway.
        eventually("the operator to count every agent", async || {
            operator
                .metrics()
                .await
                .get("pointsman_agents", &[("state", "current")])
                == gateways.len() as f64
        })
        .await;
        Stack {
            gateways,
            operator,
            database,
            system,
            cluster,
            _slot: slot,
        }
    }
}
