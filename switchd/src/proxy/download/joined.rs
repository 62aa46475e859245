//! The response that a client gets for a sliced file: its head, and the lines between its ranges.

use std::ops::Range;

use lbl5::http::{ContentRange, MIRROR_FIELD, ResponseHead, SLICE_FIELD, Selection};

use crate::proxy::restate::{RestatedHead, with, without};

/// These describe the first slice's body, and not the joined one.
const OF_ONE_BODY: [&str; 6] =
    [SLICE_FIELD, MIRROR_FIELD, "Transfer-Encoding", "Trailer", "Content-MD5", "Content-Digest"];

pub(super) struct Joined {
    pub head: RestatedHead,
    /// The bytes of the file that the body has.
    pub ranges: Vec<Range<u64>>,
    /// In a multipart body, what goes before each range, and then what ends the body.
    pub delimiters: Vec<Vec<u8>>,
}

impl Joined {
    pub fn new(first: &ResponseHead<'_>, total: u64, selection: Selection) -> Self {
        let content_range =
            |range: &Range<u64>| ContentRange { range: range.clone(), total }.to_string();
        let (status, ranges, stated_range) = match selection {
            Selection::Whole => ("200 OK", Vec::from_iter(std::iter::once(0..total)), None),
            Selection::Ranges(ranges) => {
                let stated = ranges.first().filter(|_| ranges.len() == 1).map(content_range);
                ("206 Partial Content", ranges, stated)
            }
            Selection::NotModified => ("304 Not Modified", Vec::new(), None),
            Selection::PreconditionFailed => ("412 Precondition Failed", Vec::new(), None),
            Selection::Unsatisfiable => {
                ("416 Range Not Satisfiable", Vec::new(), Some(format!("bytes */{total}")))
            }
        };
        let mut edits = Vec::from(OF_ONE_BODY.map(without));
        edits.push(with("Accept-Ranges", "bytes"));
        edits.push(
            stated_range.as_ref().map_or(without("Content-Range"), |it| with("Content-Range", it)),
        );

        let boundary = format!("{:032x}", fastrand::u128(..));
        let multipart = format!("multipart/byteranges; boundary={boundary}");
        let mut delimiters = Vec::new();
        if ranges.len() > 1 {
            let media_type =
                first.fields.get("content-type").unwrap_or(b"application/octet-stream");
            delimiters.extend(ranges.iter().map(|range| {
                let start = format!(
                    "\r\n--{boundary}\r\nContent-Range: {}\r\nContent-Type: ",
                    content_range(range)
                );
                [start.as_bytes(), media_type, b"\r\n\r\n"].concat()
            }));
            delimiters.push(format!("\r\n--{boundary}--\r\n").into());
            edits.push(with("Content-Type", &multipart));
        }
        let lengths = ranges
            .iter()
            .map(|it| it.end - it.start)
            .chain(delimiters.iter().map(|it| it.len() as u64));
        let len = lengths.fold(0, u64::saturating_add).to_string();
        edits.push(if status.starts_with('3') {
            without("Content-Length")
        } else {
            with("Content-Length", &len)
        });
        // The file's lifetime is not the error's.
        if status.starts_with('4') {
            edits.extend([with("Cache-Control", "no-store"), without("Expires")]);
        }
        Self { head: RestatedHead::new(first, Some(status), &edits), ranges, delimiters }
    }
}
