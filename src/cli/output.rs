//! Printing: colour only on a terminal, and no failure when the reader has gone.

use std::{
    io::{self, BufWriter, Write},
    process::ExitCode,
};

use anstream::{
    AutoStream,
    stream::{AsLockedWrite, RawStream},
};
use clap::{
    ValueEnum,
    builder::styling::{AnsiColor, Style},
};
use serde_json::Value;

pub const BOLD: Style = Style::new().bold();
pub const DIM: Style = Style::new().dimmed();
pub const RED: Style = AnsiColor::Red.on_default().bold();
pub const YELLOW: Style = AnsiColor::Yellow.on_default().bold();
pub const GREEN: Style = AnsiColor::Green.on_default().bold();

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// Styles are dropped unless standard output is a terminal.
pub fn styled(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    finish(AutoStream::auto(io::stdout().lock()), write)
}

/// The bytes as they are.
pub fn exact(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    finish(AutoStream::always_ansi(io::stdout().lock()), write)
}

pub fn json(value: &impl serde::Serialize) -> io::Result<()> {
    exact(|out| {
        serde_json::to_writer_pretty(&mut *out, value)?;
        writeln!(out)
    })
}

/// Writes to standard error. There is nowhere to report that this failed.
pub fn aside(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) {
    let _ = finish(AutoStream::auto(io::stderr().lock()), write);
}

pub fn note(text: &str) {
    aside(|out| writeln!(out, "{BOLD}note:{BOLD:#} {}", printable(text)));
}

/// A closed pipe is no error, so the exit code still tells what was found.
fn finish<S: RawStream + AsLockedWrite>(
    stream: AutoStream<S>,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(64 * 1024, stream);
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Text from a file, made unable to start a line or steer the terminal.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\t', "\u{fffd}")
}

/// A field of an API response.
pub fn text(value: &Value) -> String {
    match value {
        Value::String(text) => printable(text),
        Value::Null => "-".into(),
        other => other.to_string(),
    }
}

pub fn exit_code(found_something: bool) -> ExitCode {
    ExitCode::from(u8::from(found_something))
}

/// Such as "1 error" or "2 errors".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn print(text: &str) -> anyhow::Result<ExitCode> {
    io::stdout().write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}
