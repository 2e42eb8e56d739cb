//! Looks for a record in DNS.

use std::{net::SocketAddr, time::Duration};

use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::{NetError, runtime::TokioRuntimeProvider};
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::{Resolver, system_conf::read_system_conf};

use crate::api::DnsRecord;

const TIMEOUT: Duration = Duration::from_secs(10);

/// Why a record was not found. It never quotes an answer, since through a CNAME a tenant could read any name that the
/// operator can.
#[derive(Debug, thiserror::Error)]
pub enum Miss {
    /// DNS answered, and the record was not in the answer.
    #[error("{0}")]
    Absent(String),
    /// DNS gave no answer, or an error such as SERVFAIL.
    #[error("{0}")]
    Failed(String),
}

/// Asks `server`, or else the system's servers.
pub async fn look_for(record: &DnsRecord, server: Option<SocketAddr>) -> Result<(), Miss> {
    let DnsRecord { name, type_, .. } = record;
    let wanted = if type_ == "CNAME" {
        RecordType::CNAME
    } else {
        RecordType::TXT
    };
    let answers = match tokio::time::timeout(TIMEOUT, ask(name, wanted, server)).await {
        Ok(Ok(answers)) => answers,
        Ok(Err(error)) if error.is_no_records_found() => Vec::new(),
        Err(_) | Ok(Err(NetError::Timeout)) => {
            let why = format!(
                "DNS gave no answer for {name} in {} s; check its name servers",
                TIMEOUT.as_secs()
            );
            return Err(Miss::Failed(why));
        }
        Ok(Err(error)) => {
            return Err(Miss::Failed(format!(
                "the lookup of {name} failed ({error}); check its name servers"
            )));
        }
    };
    if answers.iter().any(|answer| holds(answer, &record.value)) {
        return Ok(());
    }
    Err(Miss::Absent(match answers.len() {
        0 => format!("{name} has no {type_} record; create the one in status.record"),
        1 => format!(
            "{name} has a {type_} record with another value; create the one in status.record"
        ),
        count => format!(
            "{name} has {count} {type_} records with other values; add the one in status.record"
        ),
    }))
}

/// Each lookup has a resolver of its own, so that no answer is remembered.
pub async fn ask(
    name: &str,
    type_: RecordType,
    server: Option<SocketAddr>,
) -> Result<Vec<RData>, NetError> {
    let servers = match server {
        Some(address) => {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server
                .connections
                .iter_mut()
                .for_each(|connection| connection.port = address.port());
            vec![server]
        }
        None => read_system_conf()?.0.name_servers,
    };
    let count = servers.len();
    let mut builder = Resolver::builder_with_config(
        ResolverConfig::from_name_servers(servers),
        TokioRuntimeProvider::default(),
    );
    let options = builder.options_mut();
    options.timeout = TIMEOUT;
    options.cache_size = 0;
    options.use_hosts_file = ResolveHosts::Never;
    // A dead server must not use up the time of the others.
    options.num_concurrent_reqs = count;
    let lookup = builder
        .build()?
        .lookup(Name::from_ascii(format!("{name}."))?, type_)
        .await?;
    Ok(lookup
        .answers()
        .iter()
        .filter(|answer| answer.record_type() == type_)
        .map(|answer| answer.data.clone())
        .collect())
}

fn holds(answer: &RData, value: &str) -> bool {
    match answer {
        // The strings of one record are one value.
        RData::TXT(txt) => txt.txt_data.concat().trim_ascii() == value.as_bytes(),
        RData::CNAME(target) => target
            .to_ascii()
            .trim_end_matches('.')
            .eq_ignore_ascii_case(value),
        _ => false,
    }
}
