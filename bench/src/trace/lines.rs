//! Turns a file as people save it into numbered lines of UTF-8, without those that say nothing.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

const MAX_LINE_BYTES: usize = 64 << 10;

const NOT_TEXT: [(&[u8], &str); 7] = [
    (
        b"\x28\xb5\x2f\xfd",
        "it is compressed with zstd; unpack it, or use gzip",
    ),
    (
        b"\xfd7zXZ",
        "it is compressed with xz; unpack it, or use gzip",
    ),
    (
        b"BZh91AY",
        "it is compressed with bzip2; unpack it, or use gzip",
    ),
    (
        b"PK\x03\x04",
        "it is a zip archive or a workbook; unpack it, or save it as CSV",
    ),
    (b"\xd0\xcf\x11\xe0", "it is a workbook; save it as CSV"),
    (b"\xff\xfe\0\0", "it is UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "it is UTF-32; save it as UTF-8"),
];

pub type Input = Box<dyn Read>;

/// The lines of a trace, trimmed, whether they end in LF, CRLF or CR.
pub struct Lines {
    input: BufReader<Input>,
    raw: Vec<u8>,
    line: String,
    number: u64,
    after_cr: bool,
}

/// The first bytes of `input`, and all of it again.
fn peek(mut input: Input) -> io::Result<(Vec<u8>, Input)> {
    let mut head = Vec::new();
    input.by_ref().take(8).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

impl Lines {
    pub fn new(input: Input) -> Result<Self> {
        let (mut head, mut input) = peek(input)?;
        if head.starts_with(b"\x1f\x8b") {
            (head, input) =
                peek(Box::new(MultiGzDecoder::new(input))).context("cannot unpack it")?;
        }
        if let Some((_, reason)) = NOT_TEXT.iter().find(|(magic, _)| head.starts_with(magic)) {
            bail!(*reason);
        }
        let unmarked_utf16 = match head[..] {
            [1..0x80, 0, ..] => Some(UTF_16LE),
            [0, 1..0x80, ..] => Some(UTF_16BE),
            _ => None,
        };
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder
            .encoding(unmarked_utf16)
            .utf8_passthru(true)
            .strip_bom(true);
        Ok(Self {
            input: BufReader::with_capacity(64 << 10, Box::new(decoder.build(input))),
            raw: Vec::new(),
            line: String::new(),
            number: 0,
            after_cr: false,
        })
    }

    /// The current line.
    pub fn line(&self) -> &str {
        &self.line
    }

    /// Names the current line, for an error.
    pub fn place(&self) -> String {
        format!("line {}", self.number)
    }

    /// Moves to the next line that is not blank, a comment or a marker. False at the end.
    pub fn advance(&mut self) -> Result<bool> {
        while self.read_raw().with_context(|| self.place())? {
            if self.raw.trim_ascii_start().starts_with(b"#")
                || self.raw.trim_ascii_start().starts_with(b"//")
            {
                continue;
            }
            let Ok(text) = str::from_utf8(&self.raw) else {
                let shown = quoted(&String::from_utf8_lossy(&self.raw));
                bail!(
                    "{}: {shown} is not UTF-8 or UTF-16; save the file as one of those",
                    self.place()
                );
            };
            // Files that were joined have a byte-order mark, or DOS's end mark, in the middle.
            let padding =
                |c: char| c != '\t' && (c.is_whitespace() || matches!(c, '\u{feff}' | '\x1a'));
            let text = text.trim_matches(padding);
            let filler = |byte: u8| b" \t,;|\"*-=".contains(&byte);
            if !text.starts_with('#') && !text.bytes().all(filler) {
                self.line.clear();
                self.line.push_str(text);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn read_raw(&mut self) -> Result<bool> {
        self.raw.clear();
        self.number += 1;
        loop {
            let buffered = self.input.fill_buf()?;
            let Some(&first) = buffered.first() else {
                return Ok(!self.raw.is_empty());
            };
            if std::mem::take(&mut self.after_cr) && first == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffered);
            let len = end.unwrap_or(buffered.len());
            ensure!(
                self.raw.len() + len <= MAX_LINE_BYTES,
                "it is longer than {MAX_LINE_BYTES} bytes"
            );
            self.raw.extend_from_slice(&buffered[..len]);
            self.after_cr = buffered.get(len) == Some(&b'\r');
            self.input.consume(len + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

/// `text` in backquotes, cut short and safe for a terminal.
pub fn quoted(text: &str) -> String {
    const MAX_CHARS: usize = 60;
    let safe = |c: char| if c.is_control() { ' ' } else { c };
    let shown: String = text.chars().take(MAX_CHARS).map(safe).collect();
    let more = if text.chars().nth(MAX_CHARS).is_some() {
        "..."
    } else {
        ""
    };
    format!("`{shown}{more}`")
}
