//! A measured figure, beside the target that it is held to.

use serde::Serialize;

use crate::table::{self, Table};

/// What a figure counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// A ratio to a baseline.
    Times,
    /// A part of a whole, shown as a percentage.
    Fraction,
    /// A time.
    Ns,
    /// A number of events.
    Count,
}

/// The bound that a figure should keep.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// This or more.
    AtLeast(f64),
    /// This or less.
    AtMost(f64),
}

/// One line of a summary.
#[derive(Clone, Debug, Serialize)]
pub struct Figure {
    name: String,
    value: f64,
    unit: Unit,
    target: Target,
    met: bool,
}

impl Unit {
    fn show(self, value: f64) -> String {
        match self {
            Self::Times => format!("{value:.2}x"),
            Self::Fraction => format!("{:.2}%", value * 100.0),
            Self::Ns => table::nanos(value),
            Self::Count => table::count(value as u64),
        }
    }
}

impl Figure {
    /// A figure, judged by its target.
    pub fn new(name: impl Into<String>, value: f64, unit: Unit, target: Target) -> Self {
        let met = match target {
            Target::AtLeast(bound) => value >= bound,
            Target::AtMost(bound) => value <= bound,
        };
        Self {
            name: name.into(),
            value,
            unit,
            target,
            met,
        }
    }

    /// A row for each of `figures`.
    pub fn table(figures: &[Self]) -> Table {
        let mut table = Table::new(["figure", "measured", "target", "met"]);
        for Self {
            name,
            value,
            unit,
            target,
            met,
        } in figures
        {
            let target = match target {
                Target::AtLeast(bound) => format!("at least {}", unit.show(*bound)),
                Target::AtMost(bound) => format!("at most {}", unit.show(*bound)),
            };
            table.row([
                name.as_str(),
                &unit.show(*value),
                &target,
                if *met { "yes" } else { "NO" },
            ]);
        }
        table
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_meets_its_target_only_on_the_right_side() {
        let met = |value, target| Figure::new("", value, Unit::Times, target).met;
        assert_eq!(
            [1.9, 2.0, f64::NAN].map(|value| met(value, Target::AtLeast(2.0))),
            [false, true, false]
        );
        assert_eq!(
            [2.0, 2.1, f64::NAN].map(|value| met(value, Target::AtMost(2.0))),
            [true, false, false]
        );
    }
}
