//! A log, line by line.

use std::io::{BufRead, Read};

use anyhow::ensure;

use crate::lines::{Columns, JsonLine, LogEntry};
use crate::{FORMATS, TraceBuilder};

const MAX_LINE_LEN: u64 = 1 << 20;

pub fn read(mut text: impl BufRead, builder: &mut TraceBuilder) -> anyhow::Result<bool> {
    let mut columns = None;
    let mut buffer = Vec::new();
    let mut unreadable = 0usize;
    let mut first_unreadable = None;
    for number in 1u64.. {
        buffer.clear();
        if builder.is_full() || (&mut text).take(MAX_LINE_LEN).read_until(b'\n', &mut buffer)? == 0
        {
            break;
        }
        ensure!(
            buffer.len() < MAX_LINE_LEN as usize,
            "line {number} is over 1 MiB long; give {FORMATS}"
        );
        let line = buffer.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&buffer);
        if line.iter().all(|byte| b" \t\r\n,;".contains(byte)) || line.starts_with(b"#") {
            continue;
        }
        let json = JsonLine::parse(line);
        if let Some(header) = Columns::of_header(line).filter(|_| json.is_none()) {
            columns = Some(header);
            continue;
        }
        let logged = match (&json, &columns) {
            (Some(json), _) => Some(json.logged()),
            (None, Some(columns)) => columns.row(line),
            (None, None) => LogEntry::parse(line),
        };
        match logged {
            Some(LogEntry { method, url, size, time }) => {
                let object = builder.add(method, url, time);
                builder.note_size(object, size);
            }
            None => {
                unreadable += 1;
                first_unreadable.get_or_insert_with(|| {
                    let start = &line.trim_ascii()[..line.trim_ascii().len().min(100)];
                    format!("line {number}: {:?}", String::from_utf8_lossy(start))
                });
            }
        }
    }
    if let Some(first) = first_unreadable {
        ensure!(
            unreadable <= builder.requests_seen(),
            "most of its lines are in no known format; give {FORMATS}. The first is {first}"
        );
        let note = format!("lines left out as unreadable: {unreadable}; the first is {first}");
        builder.trace.notes.push(note);
    }
    Ok(text.fill_buf()?.is_empty())
}
