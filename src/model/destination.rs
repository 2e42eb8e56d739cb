//! Which addresses the gateway may be pointed at.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

const METADATA_NAMES: [&str; 8] = [
    "metadata",
    "metadata.google.internal",
    "metadata.goog",
    "metadata.azure.internal",
    "metadata.tencentyun.com",
    "metadata.platformequinix.com",
    "metadata.packet.net",
    "instance-data",
];

/// Metadata services outside the link-local ranges: Alibaba, Azure, Oracle, then AWS (twice) and Google.
const METADATA_ADDRESSES: [IpAddr; 6] = [
    IpAddr::V4(Ipv4Addr::new(100, 100, 100, 200)),
    IpAddr::V4(Ipv4Addr::new(168, 63, 129, 16)),
    IpAddr::V4(Ipv4Addr::new(192, 0, 0, 192)),
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254)),
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x23)),
    IpAddr::V6(Ipv6Addr::new(0xfd20, 0xce, 0, 0, 0, 0, 0, 0x254)),
];

const METADATA: &str = "is a cloud metadata service, which is never allowed; name another host";
const LOOPBACK: &str =
    "is the gateway's own loopback; name another host, or run the operator with --allow-loopback";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct DestinationRules {
    pub allow_loopback: bool,
    pub allow_cross_namespace: bool,
}

impl DestinationRules {
    pub const OTHER_NAMESPACE: &str = "is in another namespace; use a Service of this one or an ancestor's Upstream, \
        have its Service list this namespace in the annotation pointsman.dev/allow-from, or run the operator with --allow-cross-namespace";

    pub const OTHER_NAMESPACES_POD: &str = "is a pod of another namespace; name a Service of that one which lists this \
        namespace in the annotation pointsman.dev/allow-from, or run the operator with --allow-cross-namespace";

    /// The addresses at which a connection to `address` may arrive.
    pub fn readings(address: IpAddr) -> [IpAddr; 2] {
        [address, without_ipv6_wrapping(address)]
    }

    /// The address that `host` spells, in any form that a resolver would take for one.
    pub fn address_of(host: &str) -> Option<IpAddr> {
        // Most hosts are Services, and parsing a name is slow.
        if host.ends_with(".svc") {
            return None;
        }
        host.parse()
            .ok()
            .or_else(|| match url::Host::parse(host).ok()? {
                url::Host::Ipv4(address) => Some(address.into()),
                url::Host::Ipv6(address) => Some(address.into()),
                url::Host::Domain(_) => None,
            })
    }

    /// The error completes a sentence that starts with the address.
    pub fn check_address(self, address: IpAddr) -> Result<(), &'static str> {
        let address = without_ipv6_wrapping(address);
        let special = match address {
            IpAddr::V4(v4) => v4.is_link_local() || v4.octets()[0] == 0 || v4.is_broadcast(),
            IpAddr::V6(v6) => v6.is_unicast_link_local() || v6.is_unspecified(),
        };
        if special || address.is_multicast() {
            Err(
                "is a link-local, unspecified or multicast address, which is never allowed; name another host",
            )
        } else if METADATA_ADDRESSES.contains(&address) {
            Err(METADATA)
        } else if address.is_loopback() && !self.allow_loopback {
            Err(LOOPBACK)
        } else {
            Ok(())
        }
    }

    /// Judges a name or address that an object in `namespace` points at, without resolving it.
    pub fn check_host(self, host: &str, namespace: &str) -> Result<(), &'static str> {
        if let Some(address) = Self::address_of(host) {
            return self.check_address(address);
        }
        let name = host.trim_end_matches('.').to_ascii_lowercase();
        let labels: Vec<&str> = name.split('.').collect();
        if METADATA_NAMES.contains(&name.as_str())
            || (labels[0] == "instance-data" && name.ends_with(".internal"))
        {
            return Err(METADATA);
        }
        if labels.last() == Some(&"localhost")
            || ["localhost.localdomain", "ip6-localhost", "ip6-loopback"].contains(&&*name)
        {
            return if self.allow_loopback {
                Ok(())
            } else {
                Err(LOOPBACK)
            };
        }
        // The gateway's DNS search path completes `metadata.google`, and cluster DNS answers 1-2-3-4.NS.pod for any address.
        if name == "metadata.google" {
            return Err(METADATA);
        }
        let labels = match labels.as_slice() {
            [rest @ .., "cluster", "local"] | [rest @ .., "cluster"] => rest,
            all => all,
        };
        let foreign = match labels {
            [address, _, "pod"] => {
                let spellings = [address.replace('-', "."), address.replace('-', ":")];
                spellings
                    .iter()
                    .filter_map(|text| text.parse().ok())
                    .try_for_each(|ip| self.check_address(ip))?;
                true
            }
            [.., owner, "svc"] => *owner != namespace,
            // A single label is looked up in the gateway's namespace. Offline, these are all that is known of it.
            [name] => name.starts_with("pointsman"),
            _ => false,
        };
        if foreign && !self.allow_cross_namespace {
            Err(Self::OTHER_NAMESPACE)
        } else {
            Ok(())
        }
    }
}

/// The IPv4 address inside a mapped, compatible, NAT64 or 6to4 one.
fn without_ipv6_wrapping(address: IpAddr) -> IpAddr {
    let IpAddr::V6(v6) = address else {
        return address;
    };
    let v4 =
        |high: u16, low: u16| IpAddr::V4(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)));
    match v6.segments() {
        [0, 0, 0, 0, 0, 0, 0, 0 | 1] => address,
        [0, 0, 0, 0, 0, 0 | 0xffff, high, low]
        | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
        | [0x2002, high, low, ..] => v4(high, low),
        _ => address,
    }
}
