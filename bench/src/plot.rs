//! Line and bar plots, as SVG files.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const WIDTH: u32 = 720;
const HEIGHT: u32 = 440;
const FONT: &str = "sans-serif";

/// Paul Tol's "muted" colours, which colour-blind readers can tell apart, and black.
const COLOURS: [RGBColor; 10] = [
    RGBColor(0x33, 0x22, 0x88),
    RGBColor(0xcc, 0x66, 0x77),
    RGBColor(0x11, 0x77, 0x33),
    RGBColor(0xdd, 0xcc, 0x77),
    RGBColor(0x88, 0xcc, 0xee),
    RGBColor(0x88, 0x22, 0x55),
    RGBColor(0x44, 0xaa, 0x99),
    RGBColor(0x99, 0x99, 0x33),
    RGBColor(0xaa, 0x44, 0x99),
    RGBColor(0x00, 0x00, 0x00),
];

type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// A plot of named series: lines through points, or bars in groups.
///
/// ```no_run
/// # use frcache_bench::plot::Plot;
/// Plot::lines("Figure 5", "time, s", "miss ratio")
///     .line("user 1", [(0.0, 0.25), (300.0, 0.28)])
///     .save("figure-5.svg")?;
/// Plot::bars("Figure 3", "hits a second", ["honest", "user 2 cheats"])
///     .bar("user 1", [12.5, 10.0])
///     .bar("user 2", [12.5, 15.0])
///     .save("figure-3.svg")?;
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Plot {
    title: String,
    x: Axis,
    y: Axis,
    /// The names under the groups of bars; empty in a plot of lines.
    groups: Vec<String>,
    series: Vec<(String, Vec<(f64, f64)>)>,
}

#[derive(Clone, Debug, Default)]
struct Axis {
    label: String,
    logarithmic: bool,
}

impl Axis {
    fn place(&self, value: f64) -> f64 {
        if self.logarithmic {
            value.log10()
        } else {
            value
        }
    }

    fn tick(&self, place: f64) -> String {
        let value = if self.logarithmic {
            10f64.powf(place)
        } else {
            place
        };
        let (value, suffix) = match value.abs() {
            1e6.. => (value / 1e6, "M"),
            1e4.. => (value / 1e3, "k"),
            _ => (value, ""),
        };
        let decimals = (2.0 - value.abs().log10().floor()).clamp(1.0, 6.0) as usize;
        let text = format!("{value:.decimals$}");
        format!(
            "{}{suffix}",
            text.trim_end_matches('0').trim_end_matches('.')
        )
    }

    /// The range that shows all of `places`, and how many ticks it should have.
    fn span(&self, places: impl Iterator<Item = f64>) -> (std::ops::Range<f64>, usize) {
        let (low, high) = places.fold((f64::MAX, f64::MIN), |(low, high), place| {
            (low.min(place), high.max(place))
        });
        if self.logarithmic {
            let (low, high) = (low.floor(), high.ceil().max(low.floor() + 1.0));
            return (low..high, (high - low) as usize + 1);
        }
        let low = low.min(0.0);
        (
            low..if high > low {
                high + (high - low) * 0.04
            } else {
                low + 1.0
            },
            8,
        )
    }
}

impl Plot {
    /// An empty plot of lines.
    pub fn lines(title: impl Into<String>, x_label: &str, y_label: &str) -> Self {
        let mut plot = Self {
            title: title.into(),
            ..Self::default()
        };
        plot.x.label = x_label.into();
        plot.y.label = y_label.into();
        plot
    }

    /// An empty plot of bars, in the named groups.
    pub fn bars(
        title: impl Into<String>,
        y_label: &str,
        groups: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        let groups = groups.into_iter().map(Into::into).collect();
        Self {
            groups,
            ..Self::lines(title, "", y_label)
        }
    }

    /// Adds a line. Points that are not finite are left out.
    pub fn line(
        mut self,
        name: impl Into<String>,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        self.series
            .push((name.into(), points.into_iter().collect()));
        self
    }

    /// Adds a bar to each group, in order. NaN leaves a gap.
    pub fn bar(self, name: impl Into<String>, heights: impl IntoIterator<Item = f64>) -> Self {
        self.line(name, (0..).map(f64::from).zip(heights))
    }

    /// Makes the horizontal axis of a plot of lines logarithmic.
    pub fn log_x(mut self) -> Self {
        self.x.logarithmic = self.groups.is_empty();
        self
    }

    /// Makes the vertical axis logarithmic.
    pub fn log_y(mut self) -> Self {
        self.y.logarithmic = true;
        self
    }

    /// Writes the plot to `path`, making its folder if need be.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let mut svg = String::new();
        self.draw(&mut svg)
            .with_context(|| format!("cannot draw {}", path.display()))?;
        (path.parent().map_or(Ok(()), std::fs::create_dir_all))
            .and_then(|()| std::fs::write(path, svg))
            .with_context(|| format!("cannot write {}", path.display()))
    }

    fn placed(&self, points: &[(f64, f64)]) -> Vec<(f64, f64)> {
        (points.iter())
            .map(|&(x, y)| (self.x.place(x), self.y.place(y)))
            .filter(|(x, y)| x.is_finite() && y.is_finite())
            .collect()
    }

    fn draw(&self, svg: &mut String) -> Result<()> {
        let all: Vec<_> = (self.series.iter())
            .flat_map(|(_, points)| self.placed(points))
            .collect();
        ensure!(!all.is_empty(), "it has no points");
        let (x_range, x_ticks) = match self.groups.len() {
            0 => self.x.span(all.iter().map(|point| point.0)),
            groups => (-0.5..groups as f64 - 0.5, 0),
        };
        let (y_range, y_ticks) = self.y.span(all.iter().map(|point| point.1));

        let longest_name = self.series.iter().map(|(name, _)| name.len()).max();
        let legend_width = 40 + 7 * longest_name.unwrap_or(0) as u32;
        let root = SVGBackend::with_string(svg, (WIDTH + legend_width, HEIGHT)).into_drawing_area();
        root.fill(&WHITE)?;
        let (area, legend) = root.split_horizontally(WIDTH);
        let mut chart = ChartBuilder::on(&area)
            .caption(&self.title, (FONT, 20))
            .margin(14)
            .x_label_area_size(42)
            .y_label_area_size(62)
            .build_cartesian_2d(x_range, y_range)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(0xe0, 0xe0, 0xe0))
            .label_style((FONT, 15))
            .x_desc(&self.x.label)
            .y_desc(&self.y.label)
            .x_labels(x_ticks)
            .y_labels(y_ticks)
            .x_label_formatter(&|&x| self.x.tick(x))
            .y_label_formatter(&|&y| self.y.tick(y))
            .draw()?;

        for (index, (name, points)) in self.series.iter().enumerate() {
            let colour = COLOURS[index % COLOURS.len()];
            match self.groups.is_empty() {
                true => draw_line(&mut chart, self.placed(points), colour)?,
                false => self.draw_bars(&mut chart, index, colour)?,
            }
            let top = 50 + 20 * index as i32;
            legend.draw(&Rectangle::new([(0, top), (12, top + 12)], colour.filled()))?;
            legend.draw(&Text::new(name.as_str(), (18, top + 1), (FONT, 15)))?;
        }
        let centred = TextStyle::from((FONT, 15)).pos(Pos::new(HPos::Center, VPos::Top));
        for (index, group) in self.groups.iter().enumerate() {
            let (x, y) = chart.backend_coord(&(index as f64, chart.y_range().start));
            root.draw_text(group, &centred, (x, y + 10))?;
        }
        Ok(root.present()?)
    }

    fn draw_bars(&self, chart: &mut Chart, series: usize, colour: RGBColor) -> Result<()> {
        let width = 0.8 / self.series.len() as f64;
        let base = if self.y.logarithmic {
            chart.y_range().start
        } else {
            0.0
        };
        chart.draw_series(self.placed(&self.series[series].1).into_iter().map(
            |(group, height)| {
                let left = group - 0.4 + width * series as f64;
                Rectangle::new(
                    [(left, base), (left + width * 0.92, height)],
                    colour.filled(),
                )
            },
        ))?;
        Ok(())
    }
}

fn draw_line(chart: &mut Chart, points: Vec<(f64, f64)>, colour: RGBColor) -> Result<()> {
    if points.len() <= 30 {
        chart.draw_series(
            points
                .iter()
                .map(|&point| Circle::new(point, 3, colour.filled())),
        )?;
    }
    chart.draw_series([PathElement::new(points, colour.stroke_width(2))])?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn svg(plot: &Plot) -> String {
        let mut svg = String::new();
        plot.draw(&mut svg).unwrap();
        svg
    }

    #[test]
    fn a_plot_names_its_series_groups_and_decades() {
        let bars = svg(&Plot::bars("t", "y", ["left", "a<b"]).bar("ours", [1.0, f64::NAN]));
        assert!(
            ["left", "a&lt;b", "ours"]
                .iter()
                .all(|word| bars.contains(word))
        );
        let lines = Plot::lines("t", "x", "y").line("l", [(100.0, 1.0), (1e6, 2.0)]);
        let lines = svg(&lines.log_x());
        assert!(
            ["\n1000\n", "\n100k\n", "\n1M\n"]
                .iter()
                .all(|tick| lines.contains(tick))
        );
    }

    #[test]
    fn a_plot_without_points_is_refused() {
        assert!(Plot::lines("t", "x", "y").draw(&mut String::new()).is_err());
    }
}
