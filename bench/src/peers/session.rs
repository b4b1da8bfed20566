//! Runs the races that the flags ask for, in as few loads of the data as memory allows.

use anyhow::{Result, ensure};
use clap::ValueEnum;

use super::report::{Heat, Paced, Report, Row};
use super::{Args, HUGE_BYTES, HUGE_PEERS, LARGE_BYTES, Part, SMALL_BYTES, Work, fio};
use crate::BLOCK_BYTES;
use crate::daemon::Lab;
use crate::measure::machine::{self, Machine};
use crate::measure::{cpu, progress};
use crate::race::{Arena, Entry, Offsets, Peer, Race, Store, memory_needed};
use crate::scratch::DataFile;
use crate::table;
use crate::workload::Pattern;

/// The peers of the open loop, unless others are named.
const PACED_PEERS: [Peer; 3] = [Peer::Direct, Peer::Ring, Peer::Pread];

struct Session<'a> {
    args: &'a Args,
    lab: Lab,
    report: Report,
}

pub fn measure(args: &Args) -> Result<Report> {
    let (hits, misses, open_loop, figures, notes) = Default::default();
    let report = Report {
        machine: Machine::this(),
        hits,
        misses,
        fio: None,
        open_loop,
        figures,
        notes,
    };
    let mut session = Session {
        args,
        lab: args.site.open()?,
        report,
    };
    let (missing, hitting): (Vec<Peer>, Vec<Peer>) = session
        .peers()?
        .into_iter()
        .partition(|peer| peer.store() == Store::Device);

    let mut sizes = if args.data.is_empty() {
        vec![SMALL_BYTES, LARGE_BYTES]
    } else {
        args.data.clone()
    };
    sizes.sort_unstable();
    sizes.dedup();
    // Misses and the open loop are run once, in the largest data up to 1 GiB.
    let main_bytes = sizes
        .iter()
        .copied()
        .rfind(|&bytes| bytes <= LARGE_BYTES)
        .unwrap_or(sizes[0]);
    for bytes in sizes {
        let main = bytes == main_bytes;
        if main || args.wants(Part::Hits) {
            let heats = session.heats(&hitting, bytes, main)?;
            let data = session.data(bytes)?;
            heats
                .iter()
                .try_for_each(|peers| session.hits(&data, peers, &args.works(), main))?;
            if main && args.wants(Part::Misses) && !missing.is_empty() {
                session.misses(&data, &missing)?;
            }
        }
    }
    if args.data.is_empty() && args.wants(Part::Hits) {
        session.huge(&hitting)?;
    }

    let mut report = session.report;
    ensure!(
        report.hits.len() + report.misses.len() + report.open_loop.len() > 0,
        "none of those peers runs in those parts"
    );
    let (threads, cores) = (
        args.threads.iter().copied().max().unwrap_or(1),
        cpu::allowed().len(),
    );
    if usize::from(threads) >= cores {
        report.notes.push(format!(
            "With {cores} threads or more, a reader shares a core with the daemon's worker."
        ));
    }
    report.notes.sort();
    report.notes.dedup();
    Ok(report)
}

/// Splits `peers` into groups that fit in memory together. frcache is in each, to be compared with.
fn split(peers: &[Peer], bytes: u64, available: u64) -> Vec<Vec<Peer>> {
    let (ours, mut others): (Vec<Peer>, Vec<Peer>) =
        peers.iter().partition(|peer| peer.store() == Store::Daemon);
    others.sort_by_key(|peer| peer.store());
    let mut heats = vec![ours.clone()];
    for group in others.chunk_by(|a, b| a.store() == b.store()) {
        let last = heats.len() - 1;
        let joined = [&heats[last], group].concat();
        if heats[last] == ours || memory_needed(&joined, bytes) <= available {
            heats[last] = joined;
        } else {
            heats.push([&ours, group].concat());
        }
    }
    heats.retain(|heat| !heat.is_empty());
    heats
}

impl Session<'_> {
    /// The peers that were named, all of which must be able to run; or else all that can.
    fn peers(&mut self) -> Result<Vec<Peer>> {
        let named = &self.args.peers;
        let mut peers = Vec::new();
        for &peer in Peer::value_variants()
            .iter()
            .filter(|peer| named.is_empty() || named.contains(peer))
        {
            match peer.obstacle(self.lab.scratch.has_direct_io()) {
                None => peers.push(peer),
                Some(why) => {
                    ensure!(named.is_empty(), "cannot run {peer}: {why}");
                    self.report.notes.push(format!("Skipped {peer}: {why}."));
                }
            }
        }
        Ok(peers)
    }

    fn is_paced(&self, peer: Peer) -> bool {
        self.args.wants(Part::OpenLoop)
            && (PACED_PEERS.contains(&peer) || !self.args.peers.is_empty())
    }

    fn heats(&self, peers: &[Peer], bytes: u64, paced: bool) -> Result<Vec<Vec<Peer>>> {
        let needed = |peer: &Peer| self.args.wants(Part::Hits) || (paced && self.is_paced(*peer));
        let peers: Vec<Peer> = peers.iter().copied().filter(needed).collect();
        let heats = split(&peers, bytes, machine::available_memory()? / 20 * 19);
        heats
            .iter()
            .try_for_each(|heat| machine::ensure_memory(memory_needed(heat, bytes)))?;
        Ok(heats)
    }

    fn data(&self, bytes: u64) -> Result<DataFile> {
        let _progress = progress(format!("writing {}", table::bytes(bytes)));
        self.lab.scratch.file("data", bytes)
    }

    fn huge(&mut self, peers: &[Peer]) -> Result<()> {
        let peers: Vec<Peer> = HUGE_PEERS
            .into_iter()
            .filter(|peer| peers.contains(peer))
            .collect();
        if peers.is_empty() || !self.args.works().contains(&Work::BASE) {
            return Ok(());
        }
        match machine::ensure_memory(memory_needed(&peers, HUGE_BYTES))
            .and_then(|()| self.lab.scratch.ensure_room(HUGE_BYTES))
        {
            Ok(()) => self.hits(&self.data(HUGE_BYTES)?, &peers, &[Work::BASE], false)?,
            Err(why) => self
                .report
                .notes
                .push(format!("Skipped {}: {why}.", table::bytes(HUGE_BYTES))),
        }
        Ok(())
    }

    fn hits(&mut self, data: &DataFile, peers: &[Peer], works: &[Work], paced: bool) -> Result<()> {
        let loading = progress(format!(
            "loading {} for each peer",
            table::bytes(data.bytes())
        ));
        let arena = Arena::new(&self.lab, data, peers)?;
        drop(loading);
        for &work in works.iter().filter(|_| self.args.wants(Part::Hits)) {
            let offsets = Offsets::draw(work.pattern, data.bytes(), work.read_bytes);
            let heat = self.heat(&arena, data, peers, work, &offsets)?;
            self.report.hits.push(heat);
        }
        if paced {
            self.open_loop(&arena, data, peers)?;
        }
        self.report.notes.extend(arena.notes);
        Ok(())
    }

    fn heat(
        &self,
        arena: &Arena,
        data: &DataFile,
        peers: &[Peer],
        work: Work,
        offsets: &Offsets,
    ) -> Result<Heat> {
        let (
            data_bytes,
            Work {
                read_bytes,
                pattern,
            },
        ) = (data.bytes(), work);
        let _progress = progress(format!(
            "{} reads of {}, {pattern}",
            table::bytes(read_bytes),
            table::bytes(data_bytes)
        ));
        let entries = self.args.entries(peers);
        let scores = arena.race(&entries, offsets, self.args.time_for(work))?;
        let rows = entries
            .into_iter()
            .zip(scores)
            .map(|(entry, score)| Row { entry, score });
        Ok(Heat {
            data_bytes,
            read_bytes,
            pattern,
            rows: rows.collect(),
        })
    }

    fn open_loop(&mut self, arena: &Arena, data: &DataFile, peers: &[Peer]) -> Result<()> {
        let blocking = peers
            .iter()
            .filter(|&&peer| self.is_paced(peer) && peer != Peer::Uring);
        let entries: Vec<Entry> = blocking.map(|peer| peer.at_depth(1)).collect();
        let offsets = Offsets::draw(Pattern::Uniform, data.bytes(), BLOCK_BYTES);
        let mut race = Race::new(&offsets, self.args.time_for(Work::BASE));
        let mut contenders = arena.contenders(&entries, &offsets)?;
        for &rate in &self.args.rates {
            let _progress = progress(format!("{} reads a second", table::count(rate.into())));
            let scores = race.run_at(rate, &mut contenders)?;
            self.report
                .open_loop
                .extend(entries.iter().zip(scores).map(|(entry, score)| Paced {
                    data_bytes: data.bytes(),
                    rate,
                    peer: entry.peer,
                    reads: score.reads,
                    latency: score.latency,
                    daemon_cores: score.daemon_cpu_ns * score.reads_per_second / 1e9,
                }));
        }
        Ok(())
    }

    /// Each read is of blocks that were last read a whole file ago, so Zipf has no place here.
    fn misses(&mut self, data: &DataFile, peers: &[Peer]) -> Result<()> {
        let arena = Arena::new(&self.lab, data, peers)?;
        for work in self.args.works() {
            let offsets = match work.pattern {
                Pattern::Uniform => Offsets::each_once(data.bytes(), work.read_bytes),
                Pattern::Scan => Offsets::draw(Pattern::Scan, data.bytes(), work.read_bytes),
                Pattern::Zipf(_) | Pattern::Latest(_) => continue,
            };
            let heat = self.heat(&arena, data, peers, work, &offsets)?;
            self.report.misses.push(heat);
        }
        if peers.contains(&Peer::Miss) && self.args.depths.contains(&(fio::DEPTH as u16)) {
            match fio::obstacle() {
                None => {
                    self.report.fio = Some(fio::compare(
                        &arena,
                        data,
                        self.args.time_for(Work::BASE) * 2,
                    )?)
                }
                Some(why) => self.report.notes.push(format!("Skipped fio: {why}.")),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Peer::{Copy, Direct, Mmap, Pread, PreadFresh};

    #[test]
    fn peers_that_do_not_fit_together_each_meet_frcache() {
        let peers = [Direct, Pread, PreadFresh, Mmap, Copy];
        assert_eq!(
            split(&peers, 1 << 30, 9 << 30),
            [[Direct, Pread, Mmap, PreadFresh, Copy]]
        );
        let tight = [
            vec![Direct, Pread, Mmap],
            vec![Direct, PreadFresh],
            vec![Direct, Copy],
        ];
        assert_eq!(split(&peers, 10 << 30, 22 << 30), tight);
    }
}
