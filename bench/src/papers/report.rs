//! An experiment's figures, and what is asked of each.

use std::fmt;

use serde::Serialize;

use crate::plot::Plot;
use crate::table::Table;

const PAGE_WIDTH: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Verdict {
    Held,
    Failed,
    Unjudged,
}

/// Some of our figures, beside the paper's if it has any.
#[derive(Serialize)]
pub(super) struct Row {
    pub what: String,
    ours: Vec<f64>,
    paper: Vec<f64>,
    /// What is asked of ours, in words.
    test: String,
    pub verdict: Verdict,
    #[serde(skip)]
    places: usize,
}

impl Row {
    pub fn paper(&mut self, figures: impl Into<Vec<f64>>) -> &mut Self {
        self.paper = figures.into();
        self
    }

    /// Shows so many decimal places.
    pub fn places(&mut self, places: usize) -> &mut Self {
        self.places = places;
        self
    }

    /// Ours must be this near the paper's.
    pub fn within(&mut self, tolerance: f64) {
        let holds = self.is_near(&self.paper, tolerance);
        self.judge(holds, format!("within {}", short(tolerance)));
    }

    /// Ours must be this near other figures than the paper's.
    pub fn near(&mut self, figures: &[f64], tolerance: f64, whose: &str) {
        let test = format!(
            "within {} of {whose}, {}",
            short(tolerance),
            self.cells(figures)
        );
        self.judge(self.is_near(figures, tolerance), test);
    }

    pub fn above(&mut self, bound: f64, what: &str) {
        let holds = self.ours.iter().all(|&ours| ours > bound);
        self.judge(holds, format!("above {what}, {}", self.cells(&[bound])));
    }

    pub fn below(&mut self, bound: f64, what: &str) {
        let holds = self.ours.iter().all(|&ours| ours < bound);
        self.judge(holds, format!("below {what}, {}", self.cells(&[bound])));
    }

    pub fn rising(&mut self) {
        self.judge(self.ours.is_sorted_by(|a, b| a < b), "rising".into());
    }

    fn is_near(&self, figures: &[f64], tolerance: f64) -> bool {
        let mut pairs = self.ours.iter().zip(figures);
        figures.len() == self.ours.len() && pairs.all(|(a, b)| (a - b).abs() <= tolerance)
    }

    fn judge(&mut self, holds: bool, test: String) {
        self.verdict = if holds {
            Verdict::Held
        } else {
            Verdict::Failed
        };
        self.test = test;
    }

    fn cells(&self, figures: &[f64]) -> String {
        let cells: Vec<String> = figures
            .iter()
            .map(|figure| format!("{figure:.*}", self.places))
            .collect();
        cells.join(" ")
    }
}

fn short(figure: f64) -> f64 {
    (figure * 1e4).round() / 1e4
}

#[derive(Serialize)]
pub(super) struct Experiment {
    pub title: &'static str,
    setup: &'static str,
    pub rows: Vec<Row>,
    /// Where ours differs from the paper, and why.
    differences: Option<&'static str>,
    #[serde(skip)]
    pub plots: Vec<(String, Plot)>,
    #[serde(skip)]
    places: usize,
}

impl Experiment {
    /// Its figures are shown to so many decimal `places`.
    pub fn new(title: &'static str, setup: &'static str, places: usize) -> Self {
        Self {
            title,
            setup,
            rows: Vec::new(),
            differences: None,
            plots: Vec::new(),
            places,
        }
    }

    pub fn row(&mut self, what: impl Into<String>, ours: impl Into<Vec<f64>>) -> &mut Row {
        self.rows.push_mut(Row {
            what: what.into(),
            ours: ours.into(),
            paper: Vec::new(),
            test: String::new(),
            verdict: Verdict::Unjudged,
            places: self.places,
        })
    }

    pub fn plot(&mut self, name: impl Into<String>, plot: Plot) {
        self.plots.push((name.into(), plot));
    }

    pub fn differs(self, why: &'static str) -> Self {
        Self {
            differences: Some(why),
            ..self
        }
    }
}

fn paragraph(f: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    let mut column = 0;
    for word in text.split_whitespace() {
        let gap = match column {
            0 => "",
            _ if column + word.len() < PAGE_WIDTH => " ",
            _ => "\n",
        };
        column = word.len() + if gap == " " { column + 1 } else { 0 };
        write!(f, "{gap}{word}")?;
    }
    writeln!(f)
}

impl fmt::Display for Experiment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "== {}", self.title)?;
        paragraph(f, self.setup)?;
        let mut table = Table::new(["", "paper", "ours", "ours must be", ""]);
        for row in &self.rows {
            let verdict = match row.verdict {
                Verdict::Held => "ok",
                Verdict::Failed => "FAILED",
                Verdict::Unjudged => "",
            };
            table.row([
                &row.what,
                &row.cells(&row.paper),
                &row.cells(&row.ours),
                &row.test,
                verdict,
            ]);
        }
        write!(f, "\n{table}")?;
        self.differences
            .map_or(Ok(()), |why| paragraph(f, &format!("Differences: {why}")))
    }
}
