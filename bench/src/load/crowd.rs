//! Hits in a daemon with many tenants, connections and open files, beside one with a single tenant.

use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};
use frcache::{Client, File};

use super::{Args, Report, Row};
use crate::BLOCK_BYTES;
use crate::daemon::{Daemon, Lab};
use crate::measure::{Figure, Target, Unit, machine, progress};
use crate::race::{Blocking, Contender, End, Handle, Mode, Offsets, Race, Way, Witness, room_for};
use crate::scratch::{Content, DataFile};
use crate::workload::Pattern;

const FILE_BYTES: u64 = 64 << 10;

/// The file that one client reads while all the others stand by.
const BUSY_BYTES: u64 = 16 << 20;

const DESCRIPTORS_PER_CONNECTION: u64 = 4;

/// The small files, which hold one content between them as if it had been cut into pieces.
struct Pieces {
    /// Lent to every population, so that the benchmark fits an ordinary limit on open files.
    files: Vec<std::fs::File>,
    content: Content,
}

impl Pieces {
    fn write(lab: &Lab, files: u32) -> Result<Self> {
        lab.scratch.ensure_room(u64::from(files) * FILE_BYTES)?;
        let (content, mut bytes) = (Content::new(u64::MAX), vec![0; FILE_BYTES as usize]);
        let write = |file: u64| {
            let path = lab.scratch.path().join(format!("piece-{file}"));
            content.fill(file * FILE_BYTES, &mut bytes);
            std::fs::write(&path, &bytes)?;
            std::fs::File::open(path)
        };
        let files = (0..files.into()).map(write).collect::<Result<_, _>>()?;
        nix::unistd::syncfs(std::fs::File::open(lab.scratch.path())?)?;
        Ok(Self { files, content })
    }

    fn bytes(&self) -> u64 {
        self.files.len() as u64 * FILE_BYTES
    }
}

/// A daemon whose clients have every piece open and cached.
struct Population<'a> {
    files: Vec<File>,
    clients: Vec<Client>,
    busy: Handle,
    daemon: Daemon,
    pieces: &'a Pieces,
    way: Way,
}

impl<'a> Population<'a> {
    fn new(
        lab: &Lab,
        pieces: &'a Pieces,
        busy: &DataFile,
        way: Way,
        tenants: u32,
        connections: u32,
    ) -> Result<Self> {
        let daemon = lab.daemon(room_for(pieces.bytes() + BUSY_BYTES), &[])?;
        let connect = |client| {
            daemon.connect(&format!("tenant{}", client % tenants), |client| {
                client.direct(way == Way::Direct)
            })
        };
        let clients: Vec<Client> = (0..connections).map(connect).collect::<Result<_>>()?;
        let files = (pieces.files.iter().zip(clients.iter().cycle()))
            // SAFETY: the population borrows `pieces`, so each descriptor outlives its handle.
            .map(|(file, client)| unsafe { client.borrow(file.as_raw_fd()) })
            .collect();
        let busy = Handle::open(&daemon, "tenant0", way, busy)?;
        let population = Self {
            files,
            clients,
            busy,
            daemon,
            pieces,
            way,
        };

        let whole_files = Offsets::draw(Pattern::Scan, pieces.bytes(), FILE_BYTES);
        for _pass in ["cache", "map"] {
            population.busy.read_all()?;
            let mut reader = population.spread(FILE_BYTES)?;
            reader.drivers[0].lap(
                &mut whole_files.cursor(0),
                End::Reads(pieces.files.len() as u64),
                Mode::Verify,
            )?;
        }
        let found = population.daemon.status()?.tenants;
        let found = (
            found.iter().filter(|tenant| tenant.clients > 0).count(),
            found.iter().map(|tenant| tenant.clients).sum(),
        );
        ensure!(
            found == (tenants as usize, u64::from(connections) + 1),
            "the daemon has {} tenants and {} clients",
            found.0,
            found.1
        );
        Ok(population)
    }

    /// Reads that go to any piece, through whichever connection has it open.
    fn spread(&self, read_bytes: u64) -> Result<Contender<'_>> {
        let read = |buffer: &mut [u8], offset: u64| {
            self.files[(offset / FILE_BYTES) as usize].read_at(buffer, offset % FILE_BYTES)
        };
        Ok(Contender {
            name: format!("reads over {} connections", self.clients.len()),
            drivers: vec![Blocking::boxed(read_bytes, self.pieces.content, read)?],
            witness: Witness::Cache(&self.daemon, self.clients.iter().collect(), self.way),
        })
    }

    fn one_busy(&self) -> Result<Contender<'_>> {
        Ok(Contender {
            name: format!("reads beside {} connections", self.clients.len()),
            drivers: vec![self.busy.driver(BLOCK_BYTES, 1)?],
            witness: Witness::Cache(&self.daemon, vec![&self.busy.client], self.way),
        })
    }
}

pub fn measure(args: &Args, lab: &Lab, report: &mut Report) -> Result<()> {
    let Args {
        tenants,
        connections,
        files,
        ..
    } = *args;
    machine::ensure_descriptors(
        u64::from(files) + DESCRIPTORS_PER_CONNECTION * u64::from(connections) + 100,
    )?;
    machine::ensure_memory(2 * room_for(u64::from(files) * FILE_BYTES + BUSY_BYTES))?;
    let _progress = progress(format!(
        "{tenants} tenants, {connections} connections and {files} files"
    ));
    let (pieces, busy) = (
        Pieces::write(lab, files)?,
        lab.scratch.file("busy", BUSY_BYTES)?,
    );

    for (way, path) in [(Way::Direct, "direct"), (Way::Ring, "ring")] {
        let alone = Population::new(lab, &pieces, &busy, way, 1, 1)?;
        let crowd = Population::new(lab, &pieces, &busy, way, tenants, connections)?;
        for (who, bytes, mut contenders) in [
            (
                "one client reads",
                BUSY_BYTES,
                [alone.one_busy()?, crowd.one_busy()?],
            ),
            (
                "any file is read",
                pieces.bytes(),
                [alone.spread(BLOCK_BYTES)?, crowd.spread(BLOCK_BYTES)?],
            ),
        ] {
            let offsets = Offsets::draw(Pattern::Uniform, bytes, BLOCK_BYTES);
            let scores = Race::new(&offsets, args.seconds).run(&mut contenders)?;
            report
                .rows
                .extend(
                    ["one tenant", "the crowd"]
                        .iter()
                        .zip(&scores)
                        .map(|(among, score)| Row {
                            name: format!("{path}, {who}, {among}"),
                            reads_per_second: score.reads_per_second,
                            latency: Some(score.latency),
                        }),
                );
            let name = format!("{path}, {who}: time in the crowd over one tenant's");
            report.figures.push(Figure::new(
                name,
                scores[0].speed_over(&scores[1]),
                Unit::Times,
                Target::AtMost(1.25),
            ));
        }
    }
    report.notes.push(format!(
        "The crowd is {tenants} tenants with {connections} connections and {files} open files. The one tenant has the same files open."
    ));
    Ok(())
}
