use serde::{Deserialize, Serialize};

use super::{Host, ObjectKey};

/// What requests are counted under. Both come from the routing table, never from a request.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Series {
    /// `None` if no route took them.
    pub object: Option<ObjectKey>,
    pub host: Option<Host>,
}
