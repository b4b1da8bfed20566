//! CSV with the header `tenant,file,block`.

use std::borrow::Cow;

use anyhow::{Result, bail, ensure};

use super::Run;
use super::fields::{self, DELIMITERS, number};
use super::lines::quoted;

/// The columns that mean something. The first three must be there.
const COLUMNS: [&str; 5] = ["tenant", "file", "block", "count", "spurious"];
const REQUIRED: usize = 3;

/// What a header says of the lines below it.
pub struct Layout {
    delimiter: char,
    /// For each field of a line, its place in `COLUMNS`.
    columns: Vec<Option<usize>>,
}

impl Layout {
    /// The layout that `line` declares, if it is a header.
    pub fn from_header(line: &str) -> Result<Option<Self>> {
        let layouts = DELIMITERS.map(|delimiter| {
            let column = |title: Cow<str>| {
                COLUMNS
                    .iter()
                    .position(|name| title.eq_ignore_ascii_case(name))
            };
            let columns = fields::split(line, delimiter)
                .map(|title| column(title.ok()?))
                .collect();
            Self { delimiter, columns }
        });
        // A title in prose may well use one or two of the words; a table's header has delimiters.
        let enough = |layout: &Self| match layout.delimiter {
            ' ' => (0..REQUIRED).all(|column| layout.count(column) > 0),
            _ => layout.columns.iter().flatten().count() >= 2,
        };
        let Some(layout) = layouts.into_iter().find(enough) else {
            return Ok(None);
        };
        for (column, name) in COLUMNS.iter().enumerate() {
            ensure!(
                layout.count(column) <= 1,
                "the header has two columns `{name}`"
            );
            ensure!(
                column >= REQUIRED || layout.count(column) == 1,
                "the header has no column `{name}`"
            );
        }
        Ok(Some(layout))
    }

    fn count(&self, column: usize) -> usize {
        self.columns
            .iter()
            .filter(|&&found| found == Some(column))
            .count()
    }

    /// Reads a line. The header again, as joined files have it, gives nothing.
    pub fn parse<'a>(&self, line: &'a str) -> Result<Option<Run<'a>>> {
        let mut values: [Cow<str>; COLUMNS.len()] = Default::default();
        for (index, field) in fields::split(line, self.delimiter).enumerate() {
            let field = field?;
            match self.columns.get(index) {
                Some(Some(column)) => values[*column] = field,
                Some(None) => {}
                None => ensure!(
                    field.is_empty(),
                    "it has more fields than the header's {}",
                    self.columns.len()
                ),
            }
        }
        let [tenant, file, block, count, spurious] = values;
        if block.eq_ignore_ascii_case("block") && tenant.eq_ignore_ascii_case("tenant") {
            return Ok(None);
        }
        ensure!(!tenant.is_empty(), "the tenant is missing");
        ensure!(!file.is_empty(), "the file is missing");
        Ok(Some(Run {
            tenant,
            file,
            first: number("block", &block)?,
            count: if count.is_empty() {
                1
            } else {
                number("count", &count)?
            },
            spurious: truth(&spurious)?,
        }))
    }
}

fn truth(text: &str) -> Result<bool> {
    let among = |words: &[&str]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
    if among(&["", "0", "0.0", "false", "no", "f", "n"]) {
        Ok(false)
    } else if among(&["1", "1.0", "true", "yes", "t", "y"]) {
        Ok(true)
    } else {
        bail!("spurious must be 0 or 1, not {}", quoted(text))
    }
}
