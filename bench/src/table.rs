//! Aligned text tables, and the formats of the figures in them.

use std::fmt;
use std::io::{self, Write};

/// A table whose columns of figures are aligned right, and its others left.
///
/// ```
/// let mut table = frcache_bench::table::Table::new(["tenant", "hits"]);
/// table.row(["orders", "12"]);
/// assert_eq!(table.to_string(), "tenant  hits\n------  ----\norders    12\n");
/// ```
#[derive(Clone, Debug)]
pub struct Table {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// Starts a table with these column titles.
    pub fn new(header: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            header: header.into_iter().map(Into::into).collect(),
            rows: Vec::new(),
        }
    }

    /// Adds a row. Cells left out at its end are blank.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl Into<String>>) {
        let mut cells: Vec<String> = cells.into_iter().map(Into::into).collect();
        assert!(cells.len() <= self.header.len(), "more cells than columns");
        cells.resize(self.header.len(), String::new());
        self.rows.push(cells);
    }

    /// Whether it has no rows.
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    fn column(&self, index: usize) -> impl Iterator<Item = &str> {
        self.rows.iter().map(move |row| row[index].as_str())
    }
}

fn is_figure(cell: &str) -> bool {
    let unsigned = cell.trim_start_matches(['-', '+']);
    unsigned.is_empty() || unsigned.starts_with(|c: char| c.is_ascii_digit())
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let layout: Vec<(usize, bool)> = (self.header.iter().enumerate())
            .map(|(index, title)| {
                let cells = self.column(index).chain([title.as_str()]);
                let width = cells.map(|cell| cell.chars().count()).max().unwrap_or(0);
                (width, self.column(index).all(is_figure))
            })
            .collect();
        let rule: Vec<String> = layout.iter().map(|(width, _)| "-".repeat(*width)).collect();
        for row in [&self.header, &rule].into_iter().chain(&self.rows) {
            let cells: Vec<String> = (row.iter().zip(&layout))
                .map(|(cell, &(width, right))| match right {
                    true => format!("{cell:>width$}"),
                    false => format!("{cell:<width$}"),
                })
                .collect();
            writeln!(f, "{}", cells.join("  ").trim_end())?;
        }
        Ok(())
    }
}

/// Prints `text` and a newline. Unlike `println!`, it does not panic at a closed pipe.
pub fn print(text: impl fmt::Display) -> io::Result<()> {
    writeln!(io::stdout().lock(), "{text}")
}

/// Prints `value` as indented JSON.
pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    Ok(print(serde_json::to_string_pretty(value)?)?)
}

/// `1234567` as `1,234,567`.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let mut text = String::new();
    for (index, digit) in digits.chars().enumerate() {
        if index > 0 && (digits.len() - index).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

/// `0.1234` as `12.3%`.
pub fn percent(fraction: f64) -> String {
    format!("{:.1}%", fraction * 100.0)
}

/// A time in nanoseconds, in the unit that suits it: `708 ns`, `74.0 us`.
pub fn nanos(ns: f64) -> String {
    match ns.abs() {
        ..1e4 => format!("{ns:.0} ns"),
        ..1e7 => format!("{:.1} us", ns / 1e3),
        _ => format!("{:.1} ms", ns / 1e6),
    }
}

/// A size in the largest binary unit that it reaches: `4 KiB`, `1.5 GiB`.
pub fn bytes(size: u64) -> String {
    let units = [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")];
    match units.into_iter().find(|&(unit, _)| size >= unit) {
        Some((unit, name)) if size.is_multiple_of(unit) => format!("{} {name}", size / unit),
        Some((unit, name)) => format!("{:.1} {name}", size as f64 / unit as f64),
        None => format!("{size} B"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_written_for_people() {
        assert_eq!([0, 999, 1_000].map(count), ["0", "999", "1,000"]);
        assert_eq!(count(12_345_678), "12,345,678");
        assert_eq!(
            [708.2, 74e3, 2e7].map(nanos),
            ["708 ns", "74.0 us", "20.0 ms"]
        );
        assert_eq!([7, 4096, 3 << 29].map(bytes), ["7 B", "4 KiB", "1.5 GiB"]);
    }
}
