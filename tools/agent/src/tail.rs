//! Follows a log through renaming, truncation and deletion.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub const POLL_INTERVAL: Duration = Duration::from_millis(100);

const MAX_LINE_LEN: usize = 64 * 1024;

pub struct Tail {
    path: PathBuf,
    file: BufReader<File>,
    lines: Lines,
}

impl Tail {
    /// Begins with the lines in the last `history` bytes.
    pub fn open(path: &Path, history: u64) -> io::Result<Self> {
        let mut file = File::open(path)?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a plain file"));
        }
        let start = file.metadata()?.len().saturating_sub(history);
        // The preceding byte shows whether the first line is whole.
        file.seek(SeekFrom::Start(start.saturating_sub(1)))?;
        Ok(Self {
            path: path.into(),
            file: BufReader::new(file),
            lines: Lines { partial: Vec::new(), skipping: start > 0 },
        })
    }

    /// Calls `on_line` for each whole line that has been written since the last call.
    pub fn poll(&mut self, mut on_line: impl FnMut(&[u8])) {
        // The writer keeps the old file open until it is signalled, so the old file is complete
        // only once the new one has data.
        let rotated_file = self.rotated_file().ok().flatten();
        self.lines.read(&mut self.file, &mut on_line);
        if let Some(file) = rotated_file {
            self.file = BufReader::new(file);
            self.lines = Lines::default();
            self.lines.read(&mut self.file, &mut on_line);
        }
    }

    pub fn follow(mut self, mut on_line: impl FnMut(&[u8])) {
        loop {
            self.poll(&mut on_line);
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    fn rotated_file(&mut self) -> io::Result<Option<File>> {
        let named = self.path.metadata()?;
        let open = self.file.get_ref().metadata()?;
        let replaced = (named.dev(), named.ino()) != (open.dev(), open.ino());
        let restarted =
            if replaced { named.len() > 0 } else { named.len() < self.file.stream_position()? };
        restarted.then(|| File::open(&self.path)).transpose()
    }
}

/// Splits a stream into lines, and skips any line that is too long.
#[derive(Default)]
pub struct Lines {
    partial: Vec<u8>,
    skipping: bool,
}

impl Lines {
    /// Reads to the end of what there is, and keeps an unfinished line for the next call.
    pub fn read(&mut self, source: &mut impl BufRead, mut on_line: impl FnMut(&[u8])) {
        while let Ok(1..) = source.take(MAX_LINE_LEN as u64).read_until(b'\n', &mut self.partial) {
            let is_whole = self.partial.ends_with(b"\n");
            if is_whole && !self.skipping {
                on_line(self.partial.trim_ascii());
            }
            if is_whole || self.partial.len() >= MAX_LINE_LEN {
                self.skipping = !is_whole;
                self.partial.clear();
            }
        }
    }
}

pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

pub fn number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub fn contains(text: &[u8], part: &[u8]) -> bool {
    text.windows(part.len()).any(|window| window == part)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn no_line_is_lost_or_split_by_any_kind_of_rotation() {
        let folder = tempfile::TempDir::new().unwrap();
        let path = folder.path().join("log");
        let append = || File::options().create(true).append(true).open(&path).unwrap();
        let mut writer = append();
        writer.write_all(b"history\nha").unwrap();
        let mut tail = Tail::open(&path, 2).unwrap();
        let mut seen = Vec::new();
        let mut write = |writer: &mut File, text: &str| {
            writer.write_all(text.as_bytes()).unwrap();
            tail.poll(|line| seen.push(String::from_utf8_lossy(line).into_owned()));
        };
        write(&mut writer, "");
        write(&mut writer, &format!("lf\r\n{}\n", "x".repeat(200_000)));
        std::fs::rename(&path, folder.path().join("log.1")).unwrap();
        write(&mut writer, "renamed\n");
        let mut reopened = append();
        write(&mut writer, "not yet told\n");
        writer.write_all(b"last\n").unwrap();
        write(&mut reopened, "a new file\n");
        reopened.set_len(0).unwrap();
        write(&mut reopened, "cut\n");
        assert_eq!(seen, ["half", "renamed", "not yet told", "last", "a new file", "cut"]);
    }
}
