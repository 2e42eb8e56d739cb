//! Changes Caddy's routes with no reload, as a reload closes the connections of every host.
//!
//! The agent takes over each host that differs from what Caddy has loaded, by a marker file that
//! Caddy looks for at each request. Caddy gets those hosts back at its next reload.

use std::{
    collections::BTreeSet,
    fs, io,
    path::PathBuf,
    time::{Duration, Instant},
};

use prometheus_client::{metrics::gauge::Gauge, registry::Registry};
use serde::{Deserialize, Serialize};

use super::run_folder::write_private;
use crate::model::{Host, to_json};
use crate::render::{Outline, Sidecar, UNMATCHED_MARKER, marker_name};

/// Certificates need a reload. This many can come at once, and then one in each interval, so that
/// a tenant cannot keep closing the others' connections.
const RELOAD_BURST: u32 = 20;
const RELOAD_INTERVAL: Duration = Duration::from_secs(60);

/// Kept in the run folder, so that a restarted agent needs no reload either.
#[derive(Serialize, Deserialize)]
pub struct Loaded {
    pub proof: String,
    pub outline: Outline,
}

pub struct Takeover {
    markers_dir: PathBuf,
    loaded_file: PathBuf,
    loaded: Option<Loaded>,
    markers: BTreeSet<String>,
    changed_at: Instant,
    /// When the reloads so far will have been paid for.
    reloads_paid_at: Instant,
    marker_count: Gauge,
}

impl Takeover {
    pub fn open(sidecar: &Sidecar, registry: &mut Registry) -> io::Result<Self> {
        let markers_dir = sidecar.takeover_dir();
        fs::create_dir_all(&markers_dir)?;
        let name =
            |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
        let markers: BTreeSet<_> = fs::read_dir(&markers_dir)?
            .map(name)
            .collect::<io::Result<_>>()?;
        let loaded_file = sidecar.run_dir.join("loaded.json");
        let loaded = fs::read(&loaded_file).ok();
        let marker_count = Gauge::default();
        marker_count.set(markers.len() as i64);
        let help = "Hosts that the agent serves in Caddy's place until its next reload";
        registry.register(
            "pointsman_agent_taken_over_hosts",
            help,
            marker_count.clone(),
        );
        Ok(Self {
            markers_dir,
            loaded_file,
            loaded: loaded.and_then(|bytes| serde_json::from_slice(&bytes).ok()),
            markers,
            changed_at: Instant::now(),
            reloads_paid_at: Instant::now(),
            marker_count,
        })
    }

    pub fn loaded(&self) -> Option<&Loaded> {
        self.loaded.as_ref()
    }

    /// How long the same hosts have been taken over. `None` if none is.
    pub fn settled_for(&self) -> Option<Duration> {
        (!self.markers.is_empty()).then(|| self.changed_at.elapsed())
    }

    pub fn may_reload(&self) -> bool {
        self.reloads_paid_at < Instant::now() + RELOAD_INTERVAL * RELOAD_BURST
    }

    pub fn count_reload(&mut self) {
        self.reloads_paid_at = self.reloads_paid_at.max(Instant::now()) + RELOAD_INTERVAL;
    }

    /// The wanted hosts that Caddy does not have as they are.
    pub fn changed_hosts(&self, wanted: &Outline) -> BTreeSet<Host> {
        let Some(loaded) = &self.loaded else {
            return BTreeSet::new();
        };
        changed(wanted, &loaded.outline).cloned().collect()
    }

    pub fn note_loaded(&mut self, loaded: Loaded) {
        // Without the file, the next agent only has to reload.
        if write_private(&self.loaded_file, &to_json(&loaded)).is_err() {
            let _ = fs::remove_file(&self.loaded_file);
        }
        self.loaded = Some(loaded);
    }

    /// Has Caddy hand over every request that `wanted` treats otherwise than what it has loaded.
    pub fn mark(&mut self, wanted: &Outline) -> io::Result<()> {
        let needed = self
            .loaded()
            .map(|loaded| markers(&loaded.outline, wanted))
            .unwrap_or_default();
        self.changed_at = Instant::now();
        for marker in &needed {
            if !self.markers.contains(marker) {
                fs::File::create(self.markers_dir.join(marker))?;
                self.markers.insert(marker.clone());
            }
        }
        // A marker that cannot be removed costs only speed.
        let is_removed = |marker: &String| {
            !needed.contains(marker) && fs::remove_file(self.markers_dir.join(marker)).is_ok()
        };
        self.markers.retain(|marker| !is_removed(marker));
        self.marker_count.set(self.markers.len() as i64);
        Ok(())
    }
}

/// The hosts of `outline` that `other` lacks, or has otherwise.
fn changed<'a>(outline: &'a Outline, other: &'a Outline) -> impl Iterator<Item = &'a Host> {
    let hosts = outline.virtual_hosts.iter();
    hosts
        .filter(|(host, digest)| other.virtual_hosts.get(*host) != Some(digest))
        .map(|(host, _)| host)
}

fn markers(loaded: &Outline, wanted: &Outline) -> BTreeSet<String> {
    let mut markers: BTreeSet<_> = changed(loaded, wanted).map(marker_name).collect();
    for host in changed(wanted, loaded) {
        // A wildcard may have come to match deeper names.
        if loaded.virtual_hosts.contains_key(host) && !host.is_wildcard() {
            continue;
        }
        // Caddy gives its requests to one of the wildcards over it, or to no virtual host.
        markers.insert(UNMATCHED_MARKER.into());
        for wildcard in Host::wildcards_over(host.as_str()) {
            if let Some((wildcard, _)) = loaded.virtual_hosts.get_key_value(wildcard.as_str()) {
                markers.insert(marker_name(wildcard));
            }
        }
    }
    markers
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(hosts: &[(&str, u64)]) -> Outline {
        let parse = |(host, digest): &(&str, u64)| (Host::parse(host).unwrap(), *digest);
        Outline {
            frame: 0,
            tls: 0,
            virtual_hosts: hosts.iter().map(parse).collect(),
        }
    }

    #[test]
    fn only_the_hosts_whose_requests_change_are_marked() {
        let others = [("a.test", 1), ("*.w.test", 1)];
        let loaded = outline(&[&others[..], &[("b.test", 1)]].concat());
        for (own, expected) in [
            (&[("b.test", 1)][..], &[][..]),
            (&[("b.test", 2)], &["b.test"]),
            (&[], &["b.test"]),
            (&[("b.test", 1), ("c.test", 1)], &["-"]),
            (&[("b.test", 1), ("c.w.test", 1)], &["-", "_.w.test"]),
            (&[("b.test", 1), ("*.c.w.test", 1)], &["-", "_.w.test"]),
        ] {
            let wanted = outline(&[&others[..], own].concat());
            assert_eq!(
                Vec::from_iter(markers(&loaded, &wanted)),
                expected,
                "{own:?}"
            );
        }
    }
}
