//! What decides where closures stand.

use crate::compiler::output::Guarded;
use crate::compiler::{Gateways, Grants, Memory, Resolver};

pub(in crate::compiler) struct Closer<'a> {
    pub resolver: &'a Resolver<'a>,
    pub grants: &'a Grants,
    pub gateways: &'a Gateways,
    pub memory: &'a Memory,
    pub guarded: &'a Guarded,
}
