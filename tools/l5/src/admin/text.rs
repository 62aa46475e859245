//! Figures and tables, for a terminal.

use std::io::{self, Write};

use tabwriter::TabWriter;

const NONE: &str = "-";

/// Prints the lines, aligning tab-separated cells within each run of lines that have tabs.
pub fn print(lines: impl IntoIterator<Item = String>) -> io::Result<()> {
    let mut out = TabWriter::new(io::stdout().lock());
    lines.into_iter().try_for_each(|line| writeln!(out, "{}", printable(&line)))?;
    out.flush()
}

/// Replaces control characters, so that text from the network cannot drive the terminal.
pub fn printable(text: &str) -> String {
    text.replace(|it: char| it.is_control() && !"\t\n".contains(it), "\u{fffd}")
}

pub fn time(seconds: impl Into<Option<f64>>) -> String {
    match seconds.into() {
        None => NONE.into(),
        Some(seconds @ 1.0..) => format!("{seconds:.1} s"),
        Some(seconds @ 0.01..) => format!("{:.0} ms", seconds * 1e3),
        Some(seconds) => format!("{:.2} ms", seconds * 1e3),
    }
}

pub fn percent(share: Option<f64>) -> String {
    share.map_or(NONE.into(), |share| format!("{:.1}%", share * 100.0))
}

pub fn age(seconds: u64) -> String {
    let units = [("d", 86_400), ("h", 3600), ("min", 60)];
    let (unit, length) =
        units.into_iter().find(|(_, length)| seconds >= 2 * length).unwrap_or(("s", 1));
    format!("{} {unit}", seconds / length)
}
