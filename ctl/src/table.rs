//! Aligned tables, in which every cell is plain text.

use std::io::{IsTerminal, stdout};

use frcache_operator::plain;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

const GAP: &str = "  ";

/// The first column is not shortened below this, even if the table then overflows.
const NARROWEST_NAME: usize = 20;

pub struct Table {
    left: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// Starts a table from its titles, parted by `|`. Columns are aligned right, or left after a `<`.
    pub fn new(titles: &str) -> Self {
        let titles = titles.split('|');
        Self {
            left: titles.clone().map(|title| title.starts_with('<')).collect(),
            rows: vec![titles.map(|title| title.replace('<', "")).collect()],
        }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows
            .push(cells.into_iter().map(|c| plain(&c)).collect());
    }

    pub fn is_empty(&self) -> bool {
        self.rows.len() == 1
    }

    /// The table as text, fitted to the terminal if that is where the output goes.
    pub fn text(&self) -> String {
        let terminal = stdout().is_terminal().then(crossterm::terminal::size);
        let width = terminal.and_then(Result::ok).map(|(columns, _)| columns);
        let width = width.filter(|&width| width > 0);
        self.lines(width.map_or(usize::MAX, usize::from)).join("\n") + "\n"
    }

    /// The titles and then each row, with the first column shortened to fit in `width`.
    pub fn lines(&self, width: usize) -> Vec<String> {
        let widest = |column: usize| self.rows.iter().map(|row| row[column].width()).max();
        let mut widths: Vec<usize> = (0..self.left.len()).filter_map(widest).collect();
        let others: usize = widths[1..].iter().map(|width| width + GAP.len()).sum();
        widths[0] = widths[0].min(width.saturating_sub(others).max(NARROWEST_NAME));

        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).zip(&self.left);
            let cells = cells.map(|((cell, &width), &left)| {
                let cell = tail(cell, width);
                let padding = " ".repeat(width.saturating_sub(cell.width()));
                if left {
                    cell + &padding
                } else {
                    padding + &cell
                }
            });
            cells.collect::<Vec<_>>().join(GAP).trim_end().to_owned()
        };
        self.rows.iter().map(line).collect()
    }
}

/// The end of a name, which is the part that tells paths apart.
fn tail(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.to_owned();
    }
    let kept: Vec<char> = within(text.chars().rev(), width - 1).collect();
    ['~'].into_iter().chain(kept.into_iter().rev()).collect()
}

/// As many of the characters as fit in `width` columns.
pub fn within(text: impl Iterator<Item = char>, width: usize) -> impl Iterator<Item = char> {
    text.scan(width, |room, c| {
        *room = room.checked_sub(c.width().unwrap_or(0))?;
        Some(c)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_a_name_holds() {
        let mut table = Table::new("<NAME|N");
        table.row(["日本語".into(), "10".into()]);
        table.row(["a\n".into(), "2".into()]);
        assert_eq!(table.lines(80), ["NAME     N", "日本語  10", r"a\u{a}   2"]);
    }

    #[test]
    fn a_long_name_loses_its_start_in_a_narrow_terminal() {
        let mut table = Table::new("<NAME|N");
        table.row(["/system.slice/postgresql.service".into(), "1".into()]);
        assert_eq!(table.lines(24)[1], "~e/postgresql.service  1");
    }
}
