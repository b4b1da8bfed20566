//! What happened between two statuses, and its lines on a screen.

use std::cmp::Reverse;
use std::collections::HashMap;

use frcache_operator::{Counts, Eviction, Status, TenantStatus, format_size};
use serde::Serialize;

use crate::figures::{count, fraction, percent};
use crate::status::{effective, summary};
use crate::table::Table;

const BAR_CELLS: usize = 20;

/// Room for the bar beside the figures and a name.
const WIDE: usize = 110;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Order {
    Charge,
    Reads,
    Delayed,
    Misses,
    Name,
}

/// A status in which the counts and evictions are those of one interval.
#[derive(Serialize)]
#[serde(transparent)]
pub struct Frame(Status);

pub struct Line {
    pub text: String,
    pub is_title: bool,
}

impl Line {
    pub fn plain(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            is_title: false,
        }
    }
}

impl Frame {
    pub fn between(earlier: &Status, later: &Status) -> Self {
        let mut frame = later.clone();
        let elapsed = later.uptime_seconds - earlier.uptime_seconds;
        // After a restart or a reset, all that is counted is new.
        if earlier.pid != later.pid || later.counting_seconds <= elapsed {
            return Self(frame);
        }
        frame.counting_seconds = elapsed;
        let before: HashMap<_, _> = earlier.tenants.iter().map(|t| (&t.name, t)).collect();
        for tenant in &mut frame.tenants {
            if let Some(before) = before.get(&tenant.name) {
                tenant.counts = tenant.counts.since(before.counts);
                tenant.direct_hits = tenant.direct_hits.saturating_sub(before.direct_hits);
            }
        }
        let counts = frame.tenants.iter().map(|tenant| tenant.counts);
        frame.total = counts.fold(Counts::default(), Counts::plus);

        let pairs = earlier.evictions.iter();
        let before: HashMap<_, _> = pairs.map(|e| ((&e.by, &e.of), e.blocks)).collect();
        for Eviction { by, of, blocks } in &mut frame.evictions {
            *blocks = blocks.saturating_sub(*before.get(&(&*by, &*of)).unwrap_or(&0));
        }
        frame.evictions.retain(|eviction| eviction.blocks > 0);
        frame
            .evictions
            .sort_by_key(|eviction| Reverse(eviction.blocks));
        Self(frame)
    }

    /// At most `height` lines, of which evictions take up to a third.
    pub fn lines(&self, order: Order, width: usize, height: usize) -> Vec<Line> {
        let mut lines: Vec<Line> = summary(&self.0).into_iter().map(Line::plain).collect();
        let mut evictions = section(&self.evictions(), width, height / 3);
        // Its blank line and titles alone would only crowd out the tenants.
        if evictions.len() < 3 {
            evictions.clear();
        }
        let room = height.saturating_sub(lines.len() + evictions.len());
        lines.extend(section(&self.tenants(order, width >= WIDE), width, room));
        lines.extend(evictions);
        lines.truncate(height);
        lines
    }

    fn rate(&self, events: u64) -> String {
        count((events as f64 / self.0.counting_seconds.max(1e-3)).round() as u64)
    }

    fn tenants(&self, order: Order, wide: bool) -> Table {
        let mut tenants: Vec<&TenantStatus> = self.0.tenants.iter().collect();
        tenants.sort_by_key(|tenant| {
            Reverse(match order {
                Order::Charge => tenant.charged_bytes,
                Order::Reads => tenant.counts.reads,
                Order::Delayed => tenant.counts.delayed,
                Order::Misses => tenant.counts.misses,
                Order::Name => 0,
            })
        });
        let more = if wide {
            "|SHARED|<CHARGE AND SHARE"
        } else {
            ""
        };
        let titles = format!("<TENANT|SHARE|CHARGE|READS/S|DELAYED|MISSES|EFFECTIVE{more}");
        let mut table = Table::new(&titles);
        for tenant in tenants {
            let counts = &tenant.counts;
            let cells = [
                tenant.name.clone(),
                format_size(tenant.share_bytes),
                format_size(tenant.charged_bytes),
                self.rate(counts.reads),
                percent(fraction(counts.delayed, counts.reads)),
                percent(fraction(counts.misses, counts.reads)),
                effective(counts),
            ];
            let more = [
                format_size(tenant.shared_bytes),
                bar(tenant, self.0.dram.bytes),
            ];
            table.row(cells.into_iter().chain(more.into_iter().filter(|_| wide)));
        }
        table
    }

    fn evictions(&self) -> Table {
        let mut table = Table::new("<TENANT|BLOCKS/S|<EVICTED FROM");
        for Eviction { by, of, blocks } in &self.0.evictions {
            let of = if by == of { "(itself)" } else { of };
            table.row([by.clone(), self.rate(*blocks), of.into()]);
        }
        table
    }
}

/// A blank line and a table, in at most `height` lines.
fn section(table: &Table, width: usize, height: usize) -> Vec<Line> {
    let mut lines = vec![Line::plain("")];
    lines.extend(table.lines(width).into_iter().map(Line::plain));
    lines[1].is_title = true;
    if lines.len() > height && height > 3 {
        let hidden = lines.len() + 1 - height;
        lines[height - 1] = Line::plain(format!("and {hidden} more"));
    }
    lines.truncate(height);
    lines
}

/// The tenant's part of the whole cache: `#` charged within its share, `+` above it, `.` unused.
fn bar(tenant: &TenantStatus, dram_bytes: u64) -> String {
    let cells =
        |bytes| (fraction(bytes, dram_bytes).unwrap_or(0.0) * BAR_CELLS as f64).round() as usize;
    let (charge, share) = (cells(tenant.charged_bytes), cells(tenant.share_bytes));
    let mark = |cell| match (cell < charge, cell < share) {
        (true, true) => '#',
        (true, false) => '+',
        (false, true) => '.',
        (false, false) => ' ',
    };
    format!("[{}]", (0..BAR_CELLS).map(mark).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(seconds: f64, hits: u64, evicted: u64) -> Status {
        let tenant = |n| TenantStatus {
            name: format!("t{n:02}"),
            share_bytes: 25,
            charged_bytes: 50,
            counts: Counts {
                hits,
                ..Counts::default()
            }
            .summed(),
            ..TenantStatus::default()
        };
        let mut status = Status {
            uptime_seconds: seconds,
            counting_seconds: seconds,
            tenants: (0..30).map(tenant).collect(),
            evictions: vec![Eviction {
                by: "t00".into(),
                of: "t01".into(),
                blocks: evicted,
            }],
            ..Status::default()
        };
        status.dram.bytes = 100;
        status
    }

    #[test]
    fn a_frame_shows_the_rates_of_its_interval() {
        let frame = Frame::between(&status(10.0, 1000, 50), &status(12.0, 1600, 64));
        let lines = frame.lines(Order::Name, 120, 24);
        let words = |line: &Line| line.text.split_whitespace().collect::<Vec<_>>().join(" ");
        assert_eq!(
            words(&lines[5]),
            "t00 25 B 50 B 300 0.0% 0.0% 100.0% 0 B [#####+++++ ]"
        );
        assert_eq!(words(&lines[20]), "and 15 more");
        assert_eq!(words(&lines[23]), "t00 7 t01");
    }

    #[test]
    fn a_frame_fits_a_terminal_of_any_size() {
        let frame = Frame::between(&status(1.0, 0, 0), &status(2.0, 5, 5));
        for size in 0..50 {
            assert!(frame.lines(Order::Charge, size, size).len() <= size);
        }
    }
}
