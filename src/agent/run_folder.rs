//! The run folder, which the agent shares with its proxy.

use std::{fs, io::Write, os::unix::fs::OpenOptionsExt, path::Path};

use anyhow::Context;
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

use super::Options;
use super::certificates::self_signed;
use crate::model::{ProxyKind, to_json};
use crate::render::{self, KeyPair, Sidecar, Telemetry};

/// Kept for the life of the pod, so that a restarted agent renders the same config and needs no reload.
#[derive(Serialize, Deserialize)]
struct Keys {
    secret: String,
    default_certificate: KeyPair,
}

/// Makes what is missing, and writes the files that the proxy starts from.
pub fn prepare(proxy: ProxyKind, options: &Options) -> anyhow::Result<Sidecar> {
    anyhow::ensure!(
        proxy != ProxyKind::Caddy || !options.kept_headers.keeps_all(),
        "Caddy keeps only the headers that it is told by name; write them as in --keep-underscore-headers=api_key,trace.id"
    );
    let at = |what: &str| {
        format!(
            "cannot {what} the run folder {}; give --run-dir a writable one",
            options.run_dir.display()
        )
    };
    fs::create_dir_all(&options.run_dir).with_context(|| at("create"))?;
    let run_dir = std::path::absolute(&options.run_dir)?;
    let file = run_dir.join("keys.json");
    let keys = match fs::read(&file)
        .ok()
        .and_then(|bytes| serde_json::from_slice(&bytes).ok())
    {
        Some(keys) => keys,
        None => {
            let keys = generate()?;
            write_private(&file, &to_json(&keys)).with_context(|| at("write to"))?;
            keys
        }
    };
    let Keys {
        secret,
        default_certificate,
    } = keys;
    let sidecar = Sidecar {
        secret,
        default_certificate,
        egress: options.egress,
        check: options.check,
        control: options.control,
        run_dir,
        kept_headers: options.kept_headers.clone(),
        relays_all: proxy == ProxyKind::Traefik && !options.kept_headers.0.is_empty(),
        telemetry: Telemetry {
            waits_for_quiet: proxy == ProxyKind::Caddy,
            ..options.telemetry
        },
    };
    super::traffic::create_proxy_log(&sidecar.request_log()).with_context(|| at("write to"))?;
    for (name, text) in render::startup(proxy, &options.frontend, &sidecar) {
        write_private(&sidecar.run_dir.join(name), text.as_bytes())
            .with_context(|| at("write to"))?;
    }
    Ok(sidecar)
}

fn generate() -> anyhow::Result<Keys> {
    let mut secret = [0; 24];
    SystemRandom::new()
        .fill(&mut secret)
        .map_err(|_| anyhow::anyhow!("the system gives no random numbers"))?;
    Ok(Keys {
        secret: hex::encode(secret),
        default_certificate: self_signed()?,
    })
}

/// In one step, and readable only by our user and group, which the proxy shares.
pub fn write_private(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    // So an agent can start again while the folder is full.
    if fs::read(path).is_ok_and(|known| known == bytes) {
        return Ok(());
    }
    let partial = path.with_extension("partial");
    fs::OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o640)
        .open(&partial)?
        .write_all(bytes)?;
    fs::rename(partial, path)
}
