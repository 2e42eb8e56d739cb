//! Which certificates may be served.

mod fitness;
mod foreign;
mod listeners;
mod names;
mod origin;
mod rivals;
mod withholding;

pub(super) use fitness::unfit;
pub(super) use foreign::{CertifiedHosts, Withheld, withhold_foreign};
pub(super) use listeners::{Certified, ListenerCertificates};
pub use names::CertificateNames;
pub(super) use names::{certificate_names, check_authorities, check_pair};
pub(super) use withholding::{Kept, serve_alike};

use fitness::invalid;
