//! `--service`

use std::net::SocketAddr;

use crate::cluster::discovery::{ServiceKey, StandIn};
use crate::offline::manifests;

const FORM: &str = "write NAMESPACE/NAME=IP:PORT, such as shop/web=127.0.0.1:3000";

#[derive(Clone)]
pub struct ServiceFlag {
    pub service: ServiceKey,
    pub stand_in: StandIn,
}

impl ServiceFlag {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (service, address) = text.trim().split_once('=').ok_or(FORM)?;
        let (namespace, mut name) = service.split_once('/').ok_or(FORM)?;
        let mut port = None;
        if let Some((before, number)) = name.split_once(':') {
            name = before;
            port = Some(
                number
                    .parse()
                    .map_err(|_| format!("{number:?} is no port number"))?,
            );
        }
        let address: SocketAddr = address
            .replacen("localhost:", "127.0.0.1:", 1)
            .parse()
            .map_err(|_| format!("{address:?} is no address with a port; {FORM}"))?;
        if name.is_empty() {
            return Err(FORM.into());
        }
        Ok(Self {
            service: (manifests::namespace(namespace)?.into(), name.into()),
            stand_in: StandIn { port, address },
        })
    }
}
