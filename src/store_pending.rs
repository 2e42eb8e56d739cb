//! Holds the place of the store until it lands.
use std::time::Duration;
#[derive(Clone)]
pub struct Store;
pub struct StoreOptions {
    pub url: String,
    pub max_connections: u32,
    pub connect_timeout: Duration,
}
#[derive(Debug, thiserror::Error)]
#[error("no store")]
pub struct Error;
impl Error {
    pub fn is_unavailable(&self) -> bool {
        false
    }
}
impl Store {
    pub async fn open(_: &StoreOptions) -> Result<Self, Error> {
        Ok(Self)
    }
    pub async fn load_memory(&self) -> Result<crate::compile::Memory, Error> {
        Ok(Default::default())
    }
}
