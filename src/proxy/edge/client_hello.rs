//! Reads the name that a TLS client asks for, and leaves its bytes to be read again.

use std::io;

use bytes::BytesMut;
use rustls::server::Acceptor;
use tokio::io::AsyncReadExt;

use crate::model::bare_host;
use crate::proxy::server::Accepted;

const MAX_HELLO_BYTES: usize = 64 * 1024;

/// Empty if it names none.
pub async fn server_name(socket: &mut Accepted) -> io::Result<Box<str>> {
    let mut acceptor = Acceptor::default();
    let mut read = BytesMut::with_capacity(2048);
    let mut parsed = 0;
    let hello = loop {
        if parsed == read.len()
            && (parsed >= MAX_HELLO_BYTES || socket.read_buf(&mut read).await? == 0)
        {
            return Err(io::ErrorKind::InvalidData.into());
        }
        parsed += acceptor.read_tls(&mut &read[parsed..])?;
        match acceptor.accept() {
            Ok(Some(hello)) => break hello,
            Ok(None) => {}
            Err((error, _)) => return Err(io::Error::other(error)),
        }
    };
    read.extend_from_slice(&socket.unread);
    socket.unread = read.freeze();
    Ok(bare_host(hello.client_hello().server_name().unwrap_or_default()).into())
}
