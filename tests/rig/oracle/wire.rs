//! HTTP/1.1 messages, written and read with nothing added or put right.

use std::io::{Error, ErrorKind, Result};

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Framing {
    #[default]
    None,
    Length(usize),
    Chunked,
    Close,
}

pub type Fields = Vec<(String, String)>;

#[derive(Clone, Default)]
pub struct Message {
    /// `METHOD TARGET`, or a status.
    pub start: String,
    pub headers: Fields,
    pub framing: Framing,
    pub pieces: Vec<Vec<u8>>,
    pub trailers: Fields,
}

impl std::fmt::Debug for Message {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let headers: Vec<_> = self
            .headers
            .iter()
            .map(|(name, value)| format!("{name}: {value:.40}"))
            .collect();
        let lengths: Vec<_> = self.pieces.iter().map(Vec::len).collect();
        write!(
            f,
            "{} {headers:?} {:?} {lengths:?} {:?}",
            self.start, self.framing, self.trailers
        )
    }
}

fn lines(fields: &Fields) -> String {
    fields
        .iter()
        .map(|(name, value)| format!("{name}: {value}\r\n"))
        .collect()
}

async fn send(socket: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> Result<()> {
    socket.write_all(bytes).await?;
    socket.flush().await
}

impl Message {
    /// With those that say how the body is framed.
    pub fn all_headers(&self) -> Fields {
        let framing = match self.framing {
            Framing::None => None,
            Framing::Length(length) => Some(("content-length".into(), length.to_string())),
            Framing::Chunked => Some(("transfer-encoding".into(), "chunked".into())),
            Framing::Close => Some(("connection".into(), "close".into())),
        };
        let announced = self
            .trailers
            .iter()
            .map(|(name, _)| ("trailer".into(), name.clone()));
        self.headers
            .iter()
            .cloned()
            .chain(framing)
            .chain(announced)
            .collect()
    }

    pub async fn write_head(&self, socket: &mut (impl AsyncWrite + Unpin)) -> Result<()> {
        let start = if self.start.contains(' ') {
            format!("{} HTTP/1.1", self.start)
        } else {
            format!("HTTP/1.1 {} Reason", self.start)
        };
        send(
            socket,
            format!("{start}\r\n{}\r\n", lines(&self.all_headers())).as_bytes(),
        )
        .await
    }

    /// The first piece, then the rest once `between` is done.
    pub async fn write_body(
        &self,
        socket: &mut (impl AsyncWrite + Unpin),
        between: impl Future,
    ) -> Result<()> {
        let mut between = Some(between);
        for piece in &self.pieces {
            match self.framing {
                Framing::Chunked => {
                    send(
                        socket,
                        &[format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat(),
                    )
                    .await?
                }
                _ => send(socket, piece).await?,
            }
            if let Some(between) = between.take() {
                between.await;
            }
        }
        match self.framing {
            Framing::Chunked => {
                send(
                    socket,
                    format!("0\r\n{}\r\n", lines(&self.trailers)).as_bytes(),
                )
                .await
            }
            _ => Ok(()),
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(found, _)| found.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub async fn read_head(socket: &mut (impl AsyncBufRead + Unpin)) -> Result<Self> {
        let line = read_line(socket).await?;
        let start = match line.strip_prefix("HTTP/1.1 ") {
            Some(status) => status.split(' ').next(),
            None => line.strip_suffix(" HTTP/1.1"),
        };
        let start = start
            .ok_or_else(|| Error::other(format!("not a start line: {line:.80}")))?
            .into();
        let mut message = Self {
            start,
            headers: read_fields(socket).await?,
            ..Self::default()
        };
        if message.header("transfer-encoding").is_some() {
            message.framing = Framing::Chunked;
        } else if let Some(length) = message.header("content-length") {
            message.framing = Framing::Length(length.parse().map_err(Error::other)?);
        }
        Ok(message)
    }

    /// Calls `progress` whenever some of it has come.
    pub async fn read_body(
        &mut self,
        socket: &mut (impl AsyncBufRead + Unpin),
        progress: impl Fn(),
    ) -> Result<()> {
        loop {
            let length = match self.framing {
                Framing::None => 0,
                Framing::Length(length) => length,
                Framing::Close => usize::MAX,
                Framing::Chunked => {
                    usize::from_str_radix(&read_line(socket).await?, 16).map_err(Error::other)?
                }
            };
            let mut piece = Vec::new();
            while piece.len() < length {
                if (&mut *socket)
                    .take((length - piece.len()) as u64)
                    .read_buf(&mut piece)
                    .await?
                    == 0
                {
                    if self.framing == Framing::Close {
                        break;
                    }
                    return Err(ErrorKind::UnexpectedEof.into());
                }
                progress();
            }
            self.pieces.push(piece);
            if self.framing != Framing::Chunked {
                return Ok(());
            }
            self.trailers = read_fields(socket).await?;
            if length == 0 {
                return Ok(());
            }
        }
    }
}

async fn read_fields(socket: &mut (impl AsyncBufRead + Unpin)) -> Result<Fields> {
    let mut fields = Vec::new();
    while let Some((name, value)) = read_line(socket).await?.split_once(':') {
        fields.push((name.into(), value.trim().into()));
    }
    Ok(fields)
}

async fn read_line(socket: &mut (impl AsyncBufRead + Unpin)) -> Result<String> {
    let mut line = String::new();
    match socket.read_line(&mut line).await? {
        0 => Err(ErrorKind::UnexpectedEof.into()),
        _ => Ok(line.trim_end_matches(['\r', '\n']).into()),
    }
}
