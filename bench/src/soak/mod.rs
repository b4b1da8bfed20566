//! Clients that check every byte, while the daemon, the flash file and they themselves are abused.

mod client;
mod data;
mod growth;
mod ledger;
mod report;
mod stage;
mod victim;

use std::fmt;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use self::data::Data;
use self::growth::Usage;
use self::ledger::{Books, Ledger};
use self::stage::Stage;
use crate::measure::{parse_seconds, progress};
use crate::scratch::Scratch;

const CLIENTS: usize = 8;
const WRITERS: usize = 4;
const TENANTS: [&str; 3] = ["amber", "blue", "coral"];

/// For this part of the run daemons are killed. The last then lives on, so that a leak can show.
const KILLING_PART: f64 = 0.8;

/// The mean time between the faults that leave the daemon alive.
const FAULT_EVERY: Duration = Duration::from_millis(200);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How long to run
    #[arg(long, default_value = "60", value_parser = parse_seconds)]
    seconds: Duration,

    /// The mean life of a daemon, in seconds
    #[arg(long, default_value = "1.5", value_parser = parse_seconds, value_name = "SECONDS")]
    daemon_life: Duration,

    /// The most steps a second, of all clients together; a step is a read, a write or a few
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u32).range(100..))]
    rate: u32,

    /// Seeds the choice of steps and faults, though not their timing
    #[arg(long, default_value_t = 1)]
    seed: u64,

    /// Make the scratch files in this folder [default: the first with O_DIRECT of $TMPDIR, /var/tmp and the current one]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,

    /// Print the report as JSON
    #[arg(long)]
    json: bool,

    /// Be this client of the soak whose folder is --scratch
    #[arg(long, hide = true, requires = "scratch", value_parser = clap::value_parser!(u8).range(..CLIENTS as i64))]
    seat: Option<u8>,
}

/// A client's place, which another process takes when it is killed.
#[derive(Clone, Copy, Debug)]
struct Seat(usize);

impl Seat {
    fn all() -> impl Iterator<Item = Self> {
        (0..CLIENTS).map(Self)
    }

    fn tenant(self) -> &'static str {
        TENANTS[self.0 % TENANTS.len()]
    }

    fn writes(self) -> bool {
        self.0 < WRITERS
    }

    fn is_direct(self) -> bool {
        self.0.is_multiple_of(2)
    }

    /// Whether it is never killed, and so watched for growth.
    fn is_spared(self) -> bool {
        self.0 < 2
    }
}

impl fmt::Display for Seat {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let way = if self.is_direct() { "direct" } else { "ring" };
        let role = if self.writes() { "writer" } else { "reader" };
        write!(out, "client {} ({way} {role})", self.0)
    }
}

fn socket(folder: &Path) -> PathBuf {
    folder.join("sock")
}

pub fn run(args: &Args) -> Result<()> {
    if let (Some(seat), Some(folder)) = (args.seat, &args.scratch) {
        return client::run(args, Seat(seat.into()), folder);
    }
    let scratch = Scratch::new(args.scratch.as_deref())?;
    let folder = scratch.path();
    scratch.ensure_room(64 << 20)?;
    Data::all().try_for_each(|data| data.create(folder))?;
    let books = Ledger::open(folder)?;
    let mut stage = Stage::start(args, folder, &books)?;

    let (start, soaking) = (Instant::now(), progress("soaking"));
    (soak(args, &mut stage).and_then(|()| audit(folder, &books))).with_context(|| {
        let kills = stage.report.faults.daemon_kills;
        format!("after {:.1?} and {kills} daemon kills", start.elapsed())
    })?;
    drop(soaking);
    let report = &mut stage.report;
    report.seconds = start.elapsed().as_secs_f64();
    report.tally(&books);
    let text = if args.json {
        serde_json::to_string_pretty(report)?
    } else {
        report.to_string()
    };
    writeln!(std::io::stdout(), "{text}")?;
    report.judge()
}

fn soak(args: &Args, stage: &mut Stage<'_>) -> Result<()> {
    let start = Instant::now();
    let mut spared: Vec<_> = (Seat::all().filter(|seat| seat.is_spared()))
        .map(|seat| (seat, Usage::default()))
        .collect();
    let mut go_on_until = |stage: &mut Stage<'_>, end: Duration, daemon: &mut Usage| {
        while start.elapsed() < end {
            stage.deal_a_fault()?;
            let pause = FAULT_EVERY.mul_f64(2.0 * stage.random.f64());
            stage.watch(pause)?;
            daemon.sample(stage.daemon.pid())?;
            for (seat, usage) in &mut spared {
                usage.sample(stage.client(*seat).pid())?;
            }
        }
        anyhow::Ok(())
    };
    loop {
        let death = start.elapsed() + args.daemon_life.mul_f64(2.0 * stage.random.f64());
        if death > args.seconds.mul_f64(KILLING_PART) {
            break;
        }
        go_on_until(stage, death, &mut Usage::default())?;
        stage.replace_daemon()?;
    }
    // The first part of its life is for taking on the clients and filling the cache.
    let calm = args.seconds.mul_f64(1.0 - KILLING_PART);
    go_on_until(stage, start.elapsed() + calm / 4, &mut Usage::default())?;
    let mut daemon = Usage::default();
    let end = args.seconds.max(start.elapsed() + calm / 2);
    go_on_until(stage, end, &mut daemon)?;

    stage.report.trends = daemon.trends("the last daemon")?;
    for (seat, usage) in spared {
        stage.report.trends.extend(usage.trends(&seat.to_string())?);
    }
    stage.finish()
}

/// Every finished write must be in the files themselves.
fn audit(folder: &Path, books: &Books) -> Result<()> {
    Data::all().try_for_each(|data| {
        let asked = data.bytes() as usize + 1;
        let before = data.before(books, 0, asked);
        let bytes = std::fs::read(data.path(folder))?;
        (before.check(books, asked, &bytes).map(drop)).context("at the end, from the file itself")
    })
}
