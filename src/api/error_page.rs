use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Port, rules};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.body) ? !has(self.service) && !has(self.port) && !has(self.path) : has(self.service) && has(self.port)",
    "message": "give either body, or service and port",
}]))]
pub struct ErrorPage {
    /// The statuses that it is for, from 400 to 599. The response keeps its status.
    #[schemars(length(min = 1, max = 200), inner(range(min = 400, max = 599)))]
    pub status: Vec<i64>,
    /// Only clients that accept this type get the page. The default is text/html for a body, and any type for a Service.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::HeaderValue>")]
    pub content_type: Option<String>,
    /// The page, sent as typed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32768))]
    pub body: Option<String>,
    /// A Service in this namespace that has the page.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Label>")]
    pub service: Option<String>,
    /// The Service's port, by its number or its name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::port_by_pattern)]
    pub port: Option<Port>,
    /// The path to GET from the Service, in which {status} stands for the status. The default is /.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 255), pattern(r"^/[^?#]*$"))]
    pub path: Option<String>,
    /// Replace the backend's responses with these statuses too, and not only the gateway's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from_backend: Option<bool>,
}
