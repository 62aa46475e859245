use std::fmt::{self, Display};

/// A table that is aligned for a terminal, and is also valid Markdown.
pub struct Table {
    title: String,
    /// The first row is the header.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(title: impl Into<String>, header: impl IntoIterator<Item = impl Display>) -> Self {
        let mut table = Self { title: title.into(), rows: Vec::new() };
        table.add(header);
        table
    }

    pub fn add(&mut self, row: impl IntoIterator<Item = impl Display>) {
        self.rows.push(row.into_iter().map(|cell| cell.to_string()).collect());
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let column = |index: usize| self.rows.iter().filter_map(move |row| row.get(index));
        let width = |index| column(index).map(|cell| cell.chars().count()).fold(1, usize::max);
        let widths: Vec<usize> = (0..self.rows[0].len()).map(width).collect();
        let rule = widths.iter().map(|&width| "-".repeat(width)).collect();

        writeln!(f, "{}\n", self.title)?;
        for row in [&self.rows[0], &rule].into_iter().chain(&self.rows[1..]) {
            row.iter().zip(&widths).try_for_each(|(cell, width)| write!(f, "| {cell:width$} "))?;
            writeln!(f, "|")?;
        }
        Ok(())
    }
}
