//! Reads a log line by line, in bounded memory.

use std::{
    io::{self, BufRead, BufReader, Cursor, Read},
    path::Path,
};

use anyhow::Context;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// Room for a long target, and for all the headers that Traefik can be told to log.
const MAX_LINE_BYTES: usize = 256 * 1024;
const BUFFER_BYTES: usize = 256 * 1024;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

pub struct LogFile {
    pub(super) name: String,
    reader: BufReader<Box<dyn Read>>,
}

pub struct Line<'a> {
    /// From 1.
    pub number: u64,
    /// `None` if it is too long.
    pub text: Option<&'a str>,
}

impl LogFile {
    /// `-` is standard input.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let opened = if path == Path::new("-") {
            Self::new("<stdin>".into(), io::stdin())
        } else {
            std::fs::File::open(path).and_then(|file| Self::new(path.display().to_string(), file))
        };
        opened.with_context(|| format!("cannot read the log {}", path.display()))
    }

    pub(super) fn new(name: String, mut source: impl Read + 'static) -> io::Result<Self> {
        let mut start = Vec::new();
        source
            .by_ref()
            .take(GZIP_MAGIC.len() as u64)
            .read_to_end(&mut start)?;
        let is_gzip = start == GZIP_MAGIC;
        let mut bytes: Box<dyn Read> = Box::new(Cursor::new(start).chain(source));
        if is_gzip {
            bytes = Box::new(MultiGzDecoder::new(bytes));
        }
        let text = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .strip_bom(true)
            .build(bytes);
        Ok(Self {
            name,
            reader: BufReader::with_capacity(BUFFER_BYTES, Box::new(text)),
        })
    }

    /// Blank lines are passed over.
    pub(super) fn each_line(&mut self, mut each: impl FnMut(Line<'_>)) -> io::Result<()> {
        let mut bytes = Vec::new();
        for number in 1.. {
            bytes.clear();
            let mut bounded = self.reader.by_ref().take(MAX_LINE_BYTES as u64);
            if bounded.read_until(b'\n', &mut bytes)? == 0 {
                break;
            }
            if bytes.len() == MAX_LINE_BYTES && !bytes.ends_with(b"\n") {
                self.reader.skip_until(b'\n')?;
                each(Line { number, text: None });
                continue;
            }
            // Traefik logs a User-Agent's bytes as they came.
            let text = String::from_utf8_lossy(&bytes);
            for text in text.split('\r').map(str::trim).filter(|it| !it.is_empty()) {
                each(Line {
                    number,
                    text: Some(text),
                });
            }
        }
        Ok(())
    }
}
