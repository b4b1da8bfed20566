//! The daemon and the clients of a soak, and the faults that are dealt to them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use frcache_operator::{Changed, Operator, Request};
use nix::sys::signal::Signal;

use super::ledger::Books;
use super::report::Report;
use super::victim::Victim;
use super::{Args, CLIENTS, Seat, TENANTS, socket};

/// A process that gets nowhere for this long is hung.
const PATIENCE: Duration = Duration::from_secs(30);

const TICK: Duration = Duration::from_millis(10);

/// Stops fall on both sides of the lease's term and of a client's recheck.
const MAX_STOP_MS: u64 = 1200;

const FLASH_BYTES: u64 = 16 << 20;

/// Damage spares the superblock: without one, the daemon rightly refuses the file as not its own.
const SUPERBLOCK_BYTES: u64 = 4096;

/// The checkpoints lie within this much of the start.
const INDEX_BYTES: u64 = 512 << 10;

const SHARING: [&str; 7] = [
    "fairride",
    "max-min",
    "isolated",
    "global",
    "opus",
    "object-sharing",
    "elastic",
];

struct Seated {
    process: Victim,
    steps: u64,
    /// When it last made a step, or could not be expected to.
    moved: Instant,
}

pub struct Stage<'a> {
    args: &'a Args,
    folder: &'a Path,
    books: &'a Books,
    clients: Vec<Seated>,
    pub daemon: Victim,
    pub random: Rng,
    pub report: Report,
}

impl<'a> Stage<'a> {
    pub fn start(args: &'a Args, folder: &'a Path, books: &'a Books) -> Result<Self> {
        let workers = std::thread::available_parallelism()?.get().min(2);
        let tenants = TENANTS.map(|name| format!("[[tenant]]\nname = \"{name}\"\n"));
        fs::write(
            folder.join("frcache.toml"),
            format!(
                "dram = \"4MiB\"\nworkers = {workers}\nspin = \"20us\"\n{}\
                 [flash]\nsize = {FLASH_BYTES}\ncheckpoint_interval = \"200ms\"\n",
                tenants.concat()
            ),
        )?;
        let mut stage = Self {
            args,
            folder,
            books,
            clients: Vec::new(),
            daemon: start_daemon(folder)?,
            random: Rng::with_seed(args.seed),
            report: Report::default(),
        };
        stage.operator()?;
        for seat in Seat::all() {
            let client = stage.start_client(seat)?;
            stage.clients.push(client);
        }
        Ok(stage)
    }

    fn start_client(&mut self, seat: Seat) -> Result<Seated> {
        let mut command = std::process::Command::new(std::env::current_exe()?);
        command
            .args(["soak", "--seat", &seat.0.to_string()])
            .args(["--seed", &self.random.u64(..).to_string()])
            .args(["--rate", &self.args.rate.to_string(), "--scratch"])
            .arg(self.folder)
            .stdin(Stdio::null())
            .stderr(File::create(self.folder.join(format!("{}.log", seat.0)))?);
        Ok(Seated {
            process: Victim::start(&mut command)?,
            steps: self.books.tallies[seat.0].steps.load(SeqCst),
            moved: Instant::now(),
        })
    }

    pub fn client(&self, seat: Seat) -> &Victim {
        &self.clients[seat.0].process
    }

    fn client_failed(&self, seat: Seat, status: ExitStatus) -> anyhow::Error {
        let said = last_words(&self.folder.join(format!("{}.log", seat.0)));
        anyhow::anyhow!("{seat} failed ({status}): {said}")
    }

    fn daemon_failed(&self, status: ExitStatus) -> anyhow::Error {
        let said = last_words(&self.folder.join("daemon.log"));
        anyhow::anyhow!("the daemon failed ({status}): {said}")
    }

    /// Lets `time` pass, and fails if a client ends or hangs meanwhile.
    fn watch_clients(&mut self, time: Duration) -> Result<()> {
        let end = Instant::now() + time;
        loop {
            let now = Instant::now();
            self.daemon.resume_by(now)?;
            for seat in Seat::all().take(self.clients.len()) {
                if let Some(status) = self.client(seat).ended()? {
                    return Err(self.client_failed(seat, status));
                }
                let client = &mut self.clients[seat.0];
                let steps = self.books.tallies[seat.0].steps.load(SeqCst);
                if std::mem::replace(&mut client.steps, steps) != steps
                    || client.process.is_stopped()
                {
                    client.moved = now;
                }
                client.process.resume_by(now)?;
                let still = now.saturating_duration_since(client.moved);
                ensure!(still < PATIENCE, "{seat} has hung for {still:.0?}");
                let longest = &mut self.report.longest_wait_seconds;
                *longest = longest.max(still.as_secs_f64());
            }
            if now >= end {
                return Ok(());
            }
            std::thread::sleep(TICK.min(end - now));
        }
    }

    /// Lets `time` pass, and fails if any process ends or a client hangs meanwhile.
    pub fn watch(&mut self, time: Duration) -> Result<()> {
        self.watch_clients(time)?;
        (self.daemon.ended()?).map_or(Ok(()), |status| Err(self.daemon_failed(status)))
    }

    /// Connects, once the daemon is running.
    fn operator(&mut self) -> Result<Operator> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            self.watch(TICK)?;
            if !self.daemon.is_stopped() {
                match Operator::connect(&socket(self.folder)) {
                    Err(_) if Instant::now() < deadline => {}
                    connected => return Ok(connected?),
                }
            }
        }
    }

    fn up_to_ms(&mut self, most: u64) -> Duration {
        Duration::from_micros(self.random.u64(..most * 1000))
    }

    /// Adds what this daemon has counted to the report. One that is stopped cannot be asked.
    fn collect(&mut self) -> Result<()> {
        if !self.daemon.is_stopped() {
            let status = self.operator()?.call(&Request::Reset { files: false })?;
            self.report.count(&status);
        }
        Ok(())
    }

    fn kill_daemon(&mut self) -> Result<()> {
        let status = self.daemon.kill()?;
        if status.signal() != Some(libc::SIGKILL) {
            return Err(self.daemon_failed(status));
        }
        self.report.faults.daemon_kills += 1;
        Ok(())
    }

    fn terminate_daemon(&mut self) -> Result<()> {
        self.operator()?;
        self.daemon.signal(Signal::SIGTERM)?;
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.daemon.ended()? {
                Some(status) if status.success() => return Ok(()),
                Some(status) => return Err(self.daemon_failed(status)),
                None if Instant::now() > deadline => bail!("the daemon does not end at SIGTERM"),
                None => self.watch_clients(TICK)?,
            }
        }
    }

    /// Ends the daemon, mostly by SIGKILL, and starts another, which may be killed as it starts.
    pub fn replace_daemon(&mut self) -> Result<()> {
        self.collect()?;
        // The answer came at a quiet moment.
        let wait = self.up_to_ms(20);
        self.watch(wait)?;
        if self.report.faults.daemon_kills > 0 && self.random.u32(..12) == 0 {
            self.terminate_daemon()?;
            self.report.faults.daemon_clean_exits += 1;
        } else {
            self.kill_daemon()?;
        }
        if self.random.u32(..4) == 0 {
            let absence = self.up_to_ms(600);
            self.watch_clients(absence)?;
        }
        self.daemon = start_daemon(self.folder)?;
        while self.random.u32(..8) == 0 {
            let life = self.up_to_ms(400);
            self.watch(life)?;
            self.kill_daemon()?;
            self.daemon = start_daemon(self.folder)?;
        }
        self.operator().map(drop)
    }

    /// Deals one of the faults that leave the daemon alive.
    pub fn deal_a_fault(&mut self) -> Result<()> {
        let (seat, stop) = (
            Seat(self.random.usize(..CLIENTS)),
            self.up_to_ms(MAX_STOP_MS),
        );
        match self.random.u32(..20) {
            0..7 if !seat.is_spared() => {
                let status = self.clients[seat.0].process.kill()?;
                if status.signal() != Some(libc::SIGKILL) {
                    return Err(self.client_failed(seat, status));
                }
                self.clients[seat.0] = self.start_client(seat)?;
                self.report.faults.client_kills += 1;
            }
            0..11 => {
                self.clients[seat.0].process.stop_for(stop)?;
                self.report.faults.client_stops += 1;
            }
            11 => {
                self.daemon.stop_for(stop)?;
                self.report.faults.daemon_stops += 1;
            }
            12..16 if !self.daemon.is_stopped() => self.change_shares(seat.tenant())?,
            _ => self
                .damage_flash()
                .context("cannot damage the flash file")?,
        }
        Ok(())
    }

    fn change_shares(&mut self, tenant: &str) -> Result<()> {
        let request = if self.random.u32(..4) == 0 {
            let policy = SHARING[self.random.usize(..SHARING.len())];
            Request::Set {
                settings: vec![("sharing".into(), policy.into())],
            }
        } else {
            let weight = 10_f64.powi(self.random.i32(-1..=2));
            Request::SetTenant {
                name: tenant.into(),
                settings: vec![("weight".into(), weight.to_string())],
            }
        };
        self.operator()?.call::<Changed>(&request)?;
        self.report.faults.share_changes += 1;
        Ok(())
    }

    /// Flips a bit, zeroes a stretch, or overwrites it with another, as a misdirected write does.
    fn damage_flash(&mut self) -> std::io::Result<()> {
        let flash = (File::options().read(true).write(true)).open(self.folder.join("flash"))?;
        let mut bytes = vec![0; 4096 * self.random.usize(1..=32)];
        let end = match self.random.u32(..8) {
            0 => INDEX_BYTES,
            _ => FLASH_BYTES,
        };
        let [here, there] = [(); 2]
            .map(|()| self.random.u64(SUPERBLOCK_BYTES..end - bytes.len() as u64) / 4096 * 4096);
        match self.random.u32(..3) {
            0 => {}
            1 => flash.read_exact_at(&mut bytes, there)?,
            _ => {
                flash.read_exact_at(&mut bytes, here)?;
                for block in bytes.chunks_mut(4096) {
                    block[self.random.usize(..4096)] ^= 1 << self.random.u32(..8);
                }
            }
        }
        flash.write_all_at(&bytes, here)?;
        self.report.faults.flash_damages += 1;
        Ok(())
    }

    /// Has the clients end by themselves, and leaves the daemon running.
    pub fn finish(&mut self) -> Result<()> {
        self.watch(Duration::from_millis(MAX_STOP_MS))?;
        self.books.closing.store(1, SeqCst);
        let deadline = Instant::now() + PATIENCE;
        for seat in Seat::all() {
            loop {
                match self.client(seat).ended()? {
                    Some(status) if status.success() => break,
                    Some(status) => return Err(self.client_failed(seat, status)),
                    None if Instant::now() > deadline => bail!("{seat} has hung"),
                    None => std::thread::sleep(TICK),
                }
            }
        }
        self.clients.clear();
        self.collect()
    }
}

fn start_daemon(folder: &Path) -> Result<Victim> {
    let mut command = crate::daemon::command()?;
    command
        .arg("--config")
        .arg(folder.join("frcache.toml"))
        .arg("--socket")
        .arg(socket(folder))
        .arg("--flash")
        .arg(folder.join("flash"))
        .stdin(Stdio::null())
        .stderr(File::create(folder.join("daemon.log"))?);
    Victim::start(&mut command)
}

/// The end of a log, on one line.
fn last_words(log: &Path) -> String {
    let text = fs::read_to_string(log).unwrap_or_default();
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(4)..].join(" | ")
}
