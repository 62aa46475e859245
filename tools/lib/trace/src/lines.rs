//! The formats of a log's lines.

use std::time::Duration;

use crate::times;

/// A line of a log. `size` is 0 where the log gives none.
#[derive(Debug, PartialEq)]
pub struct LogEntry<'a> {
    pub method: &'a [u8],
    pub url: &'a [u8],
    pub size: u64,
    pub time: Option<Duration>,
}

impl<'a> LogEntry<'a> {
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        Self::squid(line).or_else(|| Self::common(line))
    }

    /// `time elapsed client result/status bytes method URL ...`
    fn squid(line: &'a [u8]) -> Option<Self> {
        let mut words = words(line);
        let time = Some(times::parse(words.next()?)?);
        words.nth(2).filter(|result| result.contains(&b'/'))?;
        Some(Self { size: number(words.next()?)?, method: words.next()?, url: words.next()?, time })
    }

    /// `... [time] "method target version" status bytes ...`
    fn common(line: &'a [u8]) -> Option<Self> {
        let time_end = line.windows(3).position(|three| three == b"] \"")?;
        let time = line[..time_end].rsplit(|&byte| byte == b'[').next().and_then(times::parse);
        let rest = &line[time_end + 3..];
        // A target may contain quotes, so the request ends at the quote that precedes a status.
        let before_status =
            |six: &[u8]| six.starts_with(b"\" ") && number(&six[2..5]).is_some() && six[5] == b' ';
        let (request, after) = rest.split_at(rest.windows(6).position(before_status)?);
        let size = words(after).nth(2).and_then(size)?;
        let mut parts = request.splitn(2, |&byte| byte == b' ');
        let method = parts.next()?;
        let target = parts.next().unwrap_or_default();
        let end = target.windows(6).rposition(|six| six == b" HTTP/").unwrap_or(target.len());
        Some(Self { method, url: &target[..end], size, time })
    }
}

/// A line of the switch's own log, as JSON.
#[derive(serde::Deserialize)]
pub struct JsonLine {
    time: Option<String>,
    method: Option<String>,
    url: Option<String>,
    bytes: u64,
}

impl JsonLine {
    pub fn parse(line: &[u8]) -> Option<Self> {
        line.starts_with(b"{").then(|| serde_json::from_slice(line).ok())?
    }

    pub fn logged(&self) -> LogEntry<'_> {
        let [time, method, url] =
            [&self.time, &self.method, &self.url].map(|it| it.as_deref().unwrap_or("-").as_bytes());
        LogEntry { method, url, size: self.bytes, time: times::parse(time) }
    }
}

/// Which column of a table holds each field.
pub struct Columns {
    separator: u8,
    method: Option<usize>,
    url: usize,
    size: Option<usize>,
    time: Option<usize>,
}

impl Columns {
    pub fn of_header(line: &[u8]) -> Option<Self> {
        let separator = *line.iter().find(|byte| b"\t,;".contains(byte)).unwrap_or(&b'\t');
        let find = |names: &[&str]| {
            cells(line, separator).position(|cell| {
                names.iter().any(|name| cell.eq_ignore_ascii_case(name.as_bytes()))
            })
        };
        Some(Self {
            separator,
            url: find(&["url"])?,
            method: find(&["method"]),
            size: find(&["bytes", "size"]),
            time: find(&["time", "timestamp"]),
        })
    }

    pub fn row<'a>(&self, line: &'a [u8]) -> Option<LogEntry<'a>> {
        let cell = |index| cells(line, self.separator).nth(index);
        Some(LogEntry {
            method: self.method.map_or(Some(&b"GET"[..]), cell)?,
            url: cell(self.url).filter(|url| !url.is_empty())?,
            size: self.size.map_or(Some(0), |index| size(cell(index)?))?,
            time: self.time.and_then(cell).and_then(times::parse),
        })
    }
}

/// A separator inside a cell that begins with a quote separates nothing.
fn cells(line: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut at_start = true;
    let mut quoting = false;
    let mut inside = false;
    let is_separator = move |&byte: &u8| {
        quoting = if at_start { byte == b'"' } else { quoting };
        inside ^= quoting && byte == b'"';
        at_start = byte == separator && !inside;
        at_start
    };
    line.split(is_separator).map(|cell| match cell.trim_ascii() {
        [b'"', inner @ .., b'"'] => inner,
        plain => plain,
    })
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// Sizes are whole numbers, so a spreadsheet's separators and trailing zeros are unambiguous.
fn size(text: &[u8]) -> Option<u64> {
    let text = str::from_utf8(text).ok()?;
    let whole =
        [".0", ".00", ",0", ",00"].iter().find_map(|zero| text.strip_suffix(zero)).unwrap_or(text);
    let groups: Vec<&str> = whole.split([',', '.', ' ', '\u{a0}', '\u{202f}']).collect();
    match whole {
        "-" | "" => Some(0),
        _ => groups
            .concat()
            .parse()
            .ok()
            .filter(|_| groups.iter().skip(1).all(|group| group.len() == 3)),
    }
}

fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.parse().ok()
}
