//! The PROXY header with which a load balancer may start a connection.

use std::io;

use bytes::{Buf, BytesMut};
use proxy_header::{Error, ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;

use crate::proxy::server::Accepted;
use crate::proxy::streams::Ends;

const MAX_HEADER_BYTES: usize = 4096;

/// The connection that the header names. Without a header, all that was read stays to be read again.
pub async fn read(socket: &mut Accepted) -> io::Result<Option<Ends>> {
    let config = ParseConfig {
        include_tlvs: false,
        allow_v1: true,
        allow_v2: true,
    };
    let mut read = BytesMut::with_capacity(MAX_HEADER_BYTES);
    let client = loop {
        if read.len() >= MAX_HEADER_BYTES || socket.read_buf(&mut read).await? == 0 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        match ProxyHeader::parse(&read, config) {
            Ok((header, length)) => {
                let client = header.proxied_address().map(|it| Ends {
                    source: it.source,
                    destination: it.destination,
                });
                read.advance(length);
                break client;
            }
            Err(Error::BufferTooShort) => {}
            Err(_) => break None,
        }
    };
    if !read.is_empty() {
        socket.unread = read.freeze();
    }
    Ok(client)
}
