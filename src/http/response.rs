use httparse::Status;

use super::{Fields, Framing, HeadError, HeadLimits, Version};

/// A response's head, borrowed from the bytes that it arrived in.
#[derive(Debug)]
#[non_exhaustive]
pub struct ResponseHead<'a> {
    /// The status code.
    pub status: u16,
    /// The version.
    pub version: Version,
    /// The fields.
    pub fields: Fields<'a>,
    /// How the body ends.
    pub framing: Framing,
    /// The head's length in bytes.
    pub len: usize,
    /// The code and the reason phrase, as sent.
    pub(super) status_text: &'a [u8],
    /// Set if the head has more lines than its fields account for.
    pub(super) may_be_folded: bool,
}

impl<'a> ResponseHead<'a> {
    /// Reads the head of a response to `method`, or gives `None` if more must arrive first.
    pub fn parse(
        bytes: &'a [u8],
        method: &str,
        limits: HeadLimits,
    ) -> Result<Option<Self>, HeadError> {
        // Browsers tolerate both of these faults, and forwarding repairs them (RFC 9112, section
        // 5).
        let mut parser = httparse::ParserConfig::default();
        parser.allow_spaces_after_header_name_in_responses(true);
        parser.allow_obsolete_multiline_headers_in_responses(true);

        limits.apply(bytes, |bytes| {
            let mut status = None;
            let mut minor = None;
            let parsed = Fields::parse_with(limits.fields, |room| {
                let mut response = httparse::Response::new(room);
                let progress = parser.parse_response(&mut response, bytes)?;
                status = response.code;
                minor = response.version;
                Ok(match progress {
                    Status::Complete(len) => Status::Complete((len, response.headers.len())),
                    Status::Partial => Status::Partial,
                })
            })?;
            let Some((len, fields)) = parsed else { return Ok(None) };
            let status = status.filter(|&status| status >= 100).ok_or(HeadError::NotHttp)?;
            let version = if minor == Some(0) { Version::Http10 } else { Version::Http11 };
            let framing = if method == "HEAD" || matches!(status, 100..200 | 204 | 304) {
                Framing::NONE
            } else {
                fields.framing(version)?.unwrap_or(Framing::UntilClose)
            };
            let line = bytes.trim_ascii_start().split(|byte| matches!(byte, b'\r' | b'\n')).next();
            let status_text = line.and_then(|line| line.get("HTTP/1.x ".len()..));
            let status_text = status_text.ok_or(HeadError::NotHttp)?;
            let lines = memchr::memchr_iter(b'\n', &bytes[..len]).count();
            let may_be_folded = lines > fields.iter().len() + 2;
            Ok(Some(Self { status, version, fields, framing, len, status_text, may_be_folded }))
        })
    }

    /// Whether the connection can carry another request after this response.
    pub fn keep_alive(&self) -> bool {
        self.framing != Framing::UntilClose && self.fields.keep_alive(self.version)
    }

    /// Whether another response to the same request will follow.
    pub fn is_interim(&self) -> bool {
        self.status < 200 && self.status != 101
    }
}
