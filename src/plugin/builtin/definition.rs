//! What each built-in is.

use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use super::config_check::ConfigCheck;
use crate::plugin::call::{Call, Stop};
use crate::plugin::context::PluginContext;

/// A built-in is its config: the type gives the schema, and its methods the rest.
pub(super) trait Builtin: DeserializeOwned + JsonSchema {
    /// How to write its `secretRef`.
    const SECRET_REF: &str = "{name: SECRET, key: KEY}";

    /// Checks what a schema cannot, and notes what the config refers to.
    fn validate(&self, check: &mut ConfigCheck);

    fn run(
        self,
        context: &PluginContext<'_>,
        call: &mut Call,
    ) -> impl Future<Output = Result<(), Stop>> + Send;

    /// The result of [`Self::run`], if it can be had more quickly than by reading the config again.
    fn run_at_once(_: &PluginContext<'_>, _: &Call) -> Option<Result<(), Stop>> {
        None
    }
}
