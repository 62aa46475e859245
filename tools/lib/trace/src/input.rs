//! Detects a file's compression and format from its bytes, never from its name.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::path::Path;

use anyhow::{bail, ensure};

use crate::capture::{Capture, is_capture};

const MAGIC_LEN: u64 = 4;
const SAMPLE_LEN: u64 = 4096;

const TAR_MAGIC_AT: usize = 257;

const UNSUPPORTED: [(&[u8], &str); 3] =
    [(b"\x28\xb5\x2f\xfd", "zstd"), (b"BZh", "bzip2"), (b"PK\x03\x04", "zip")];

pub enum Input {
    /// Text in an ASCII-compatible encoding, with lines ended by LF.
    Text(Box<dyn BufRead>),
    Capture(Capture),
    Ids(Box<dyn BufRead>),
}

impl Input {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        if path == Path::new("-") {
            Self::detect(io::stdin())
        } else {
            Self::detect(std::fs::File::open(path)?)
        }
    }

    pub fn detect(raw: impl Read + 'static) -> anyhow::Result<Self> {
        let (start, raw) = peek(raw)?;
        if let Some((_, format)) = UNSUPPORTED.iter().find(|(magic, _)| start.starts_with(magic)) {
            bail!(
                "it is packed with {format}; unpack it first, or pipe it in and give - as the file"
            );
        }
        let unpacked: Box<dyn Read> = match start.as_slice() {
            [0x1f, 0x8b, ..] => Box::new(Decompressor(flate2::read::MultiGzDecoder::new(raw))),
            [0xfd, b'7', b'z', b'X', b'Z', ..] => {
                Box::new(Decompressor(liblzma::read::XzDecoder::new_multi_decoder(raw)))
            }
            _ => Box::new(raw),
        };
        let (start, content) = peek(unpacked)?;
        ensure!(
            start.get(TAR_MAGIC_AT..).is_none_or(|rest| !rest.starts_with(b"ustar"))
                || !start.contains(&0),
            "it is a tar archive; unpack it first, or pipe `tar -xOf` in and give - as the file"
        );
        if is_capture(&start) {
            return Capture::new(Box::new(BufReader::new(content))).map(Self::Capture);
        }
        let is_utf16 = matches!(start.as_slice(), [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
        let is_text = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
        if !is_utf16 && start.iter().filter(|byte| !is_text(byte)).count() * 16 > start.len() {
            let is_wide = |pair: &[u8]| matches!(pair, [0, byte] | [byte, 0] if is_text(byte));
            ensure!(
                !start.chunks_exact(2).all(is_wide),
                "it is UTF-16 with no byte-order mark; save it as UTF-8"
            );
            return Ok(Self::Ids(Box::new(BufReader::new(content))));
        }
        let mut decoder = encoding_rs_io::DecodeReaderBytesBuilder::new();
        let text = decoder.utf8_passthru(true).strip_bom(true).build(content);
        let ends_lines_with_cr = start.contains(&b'\r') && !start.contains(&b'\n');
        ensure!(
            !ends_lines_with_cr,
            "its lines end with CR alone; convert it with: tr '\\r' '\\n'"
        );
        Ok(Self::Text(Box::new(BufReader::new(text))))
    }
}

fn peek(mut source: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut start = Vec::new();
    (&mut source).take(MAGIC_LEN).read_to_end(&mut start)?;
    // A live capture may send no more bytes for a while, so it is not sampled.
    if !is_capture(&start) {
        (&mut source).take(SAMPLE_LEN - MAGIC_LEN).read_to_end(&mut start)?;
    }
    Ok((start.clone(), Cursor::new(start).chain(source)))
}

/// Wraps a decompressor, so that its errors say that the file is damaged.
struct Decompressor<R>(R);

impl<R: Read> Read for Decompressor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let explain = |error| {
            io::Error::new(ErrorKind::InvalidData, format!("it is damaged or cut short ({error})"))
        };
        self.0.read(buffer).map_err(explain)
    }
}
