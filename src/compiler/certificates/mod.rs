//! Which certificates may be served.

mod fitness;
mod foreign;
mod listeners;
mod names;
mod origin;
mod rivals;

pub(super) use fitness::unfit;
pub(super) use foreign::{CertifiedHosts, withhold_foreign};
pub(super) use listeners::{Certified, ListenerCertificates};
pub use names::CertificateNames;
pub(super) use names::{certificate_names, check_authorities, check_pair};

use fitness::invalid;
