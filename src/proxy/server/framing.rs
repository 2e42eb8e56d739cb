//! Follows where the heads of HTTP/1.1 requests are in a stream, for two things that hyper does not
//! offer. It refuses some characters that clients send in queries, so request lines must be found
//! and escaped. And it hides a `Content-Length` that stands beside `Transfer-Encoding`.
//!
//! This checks nothing. hyper parses every byte, and says how each body is framed.

use std::ops::Range;

const CONTENT_LENGTH: &[u8] = b"content-length:";
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0";
const LINE_END_BYTES: u64 = 2;

#[derive(Default)]
pub struct Framing {
    part: Part,
    /// The start of the line that is being read.
    line: Vec<u8>,
    has_content_length: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Part {
    #[default]
    RequestLine,
    Headers,
    /// hyper has yet to say what follows.
    EndOfHead,
    Body {
        left: u64,
    },
    ChunkSize {
        size: u64,
    },
    /// The rest of that line.
    ChunkExtension {
        size: u64,
    },
    Chunk {
        left: u64,
    },
    Trailers,
    OtherProtocol,
}

pub enum BodyLength {
    Known(u64),
    Chunked,
}

/// How far [`Framing::follow`] has come.
pub struct Followed {
    pub bytes: usize,
    /// Those of them that are in a request line.
    pub request_line: Range<usize>,
    /// Headers follow those.
    pub ends_request_line: bool,
}

#[derive(Debug, PartialEq)]
pub struct AmbiguousFraming;

impl Framing {
    /// It stops at the end of a head. From there it takes nothing until [`Self::begin_body`].
    pub fn follow(&mut self, bytes: &[u8]) -> Followed {
        let mut followed = Followed {
            bytes: 0,
            request_line: 0..0,
            ends_request_line: false,
        };
        while followed.bytes < bytes.len() && self.part != Part::EndOfHead {
            let is_request_line = self.part == Part::RequestLine;
            let start = followed.bytes;
            followed.bytes += self.step(&bytes[start..]);
            if is_request_line {
                followed.request_line = start..followed.bytes;
                followed.ends_request_line = self.part == Part::Headers;
            }
        }
        followed
    }

    /// Called for each request that hyper has parsed.
    pub fn begin_body(&mut self, length: BodyLength) -> Result<(), AmbiguousFraming> {
        let has_both = self.has_content_length && matches!(length, BodyLength::Chunked);
        if has_both || self.part != Part::EndOfHead {
            self.part = Part::OtherProtocol;
            return Err(AmbiguousFraming);
        }
        self.has_content_length = false;
        self.part = match length {
            BodyLength::Known(0) => Part::RequestLine,
            BodyLength::Known(left) => Part::Body { left },
            BodyLength::Chunked => Part::ChunkSize { size: 0 },
        };
        Ok(())
    }

    pub fn switch_protocols(&mut self) {
        self.part = Part::OtherProtocol;
    }

    /// Gives how many of `bytes` belong to the present part.
    fn step(&mut self, bytes: &[u8]) -> usize {
        let up_to = |left: u64| left.min(bytes.len() as u64);
        match self.part {
            Part::Body { left } => {
                self.part = match left - up_to(left) {
                    0 => Part::RequestLine,
                    left => Part::Body { left },
                };
                up_to(left) as usize
            }
            Part::Chunk { left } => {
                self.part = match left - up_to(left) {
                    0 => Part::ChunkSize { size: 0 },
                    left => Part::Chunk { left },
                };
                up_to(left) as usize
            }
            Part::ChunkSize { size } => match char::from(bytes[0]).to_digit(16) {
                Some(digit) => {
                    let size = size.saturating_mul(16).saturating_add(digit.into());
                    self.part = Part::ChunkSize { size };
                    1
                }
                None => {
                    self.part = Part::ChunkExtension { size };
                    0
                }
            },
            Part::RequestLine | Part::Headers | Part::ChunkExtension { .. } | Part::Trailers => {
                self.step_in_line(bytes)
            }
            Part::EndOfHead => 0,
            Part::OtherProtocol => bytes.len(),
        }
    }

    fn step_in_line(&mut self, bytes: &[u8]) -> usize {
        let end = memchr::memchr(b'\n', bytes);
        let text = &bytes[..end.unwrap_or(bytes.len())];
        let room = CONTENT_LENGTH.len() - self.line.len();
        self.line.extend_from_slice(&text[..room.min(text.len())]);
        let Some(end) = end else {
            return bytes.len();
        };
        let is_empty = matches!(self.line[..], [] | [b'\r']);
        self.part = match self.part {
            Part::RequestLine if is_empty => Part::RequestLine,
            Part::RequestLine if self.line.starts_with(HTTP2_PREFACE) => Part::OtherProtocol,
            Part::RequestLine => Part::Headers,
            Part::Headers if is_empty => Part::EndOfHead,
            Part::Headers => {
                self.has_content_length |= self.line.eq_ignore_ascii_case(CONTENT_LENGTH);
                Part::Headers
            }
            Part::ChunkExtension { size: 0 } => Part::Trailers,
            Part::ChunkExtension { size } => Part::Chunk {
                left: size.saturating_add(LINE_END_BYTES),
            },
            Part::Trailers if is_empty => Part::RequestLine,
            other => other,
        };
        self.line.clear();
        end + 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn request_lines_are_found_however_the_stream_is_cut() {
        let decoy = "GET /decoy HTTP/1.1\r\n\r\n";
        let length = decoy.len();
        let stream = format!(
            "\r\nPOST /a HTTP/1.1\r\nContent-Length: {length}\r\n\r\n{decoy}\
             POST /b HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n\
             00{length:X};x=1\r\n{decoy}\r\n0\r\nContent-Length: 1\r\n\r\n\
             POST /c HTTP/1.1\nTransfer-Encoding: chunked\n\n0\r\n\r\n"
        );
        for size in 1..=stream.len() {
            let mut framing = Framing::default();
            let mut lengths = vec![
                BodyLength::Chunked,
                BodyLength::Chunked,
                BodyLength::Known(length as u64),
            ];
            let mut lines = Vec::new();
            for mut piece in stream.as_bytes().chunks(size) {
                while !piece.is_empty() {
                    let followed = framing.follow(piece);
                    lines.extend_from_slice(&piece[followed.request_line]);
                    piece = &piece[followed.bytes..];
                    if framing.part == Part::EndOfHead {
                        framing.begin_body(lengths.pop().unwrap()).unwrap();
                    }
                }
            }
            assert_eq!(
                String::from_utf8(lines).unwrap().trim_start(),
                "POST /a HTTP/1.1\r\nPOST /b HTTP/1.1\r\nPOST /c HTTP/1.1\n",
                "in pieces of {size}"
            );
            assert!(framing.part == Part::RequestLine);
        }
    }
}
