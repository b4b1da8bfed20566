//! The figures that frcache is held to, worked out from whichever of their rows were run.

use super::report::Report;
use super::{HUGE_BYTES, LARGE_BYTES, SMALL_BYTES, Work};
use crate::measure::Target::{AtLeast, AtMost};
use crate::measure::{Figure, Unit};
use crate::race::{Entry, Peer, Score};

pub fn of(report: &Report) -> Vec<Figure> {
    let pair = |bytes: u64, ours: Entry, theirs: Entry| -> Option<(&Score, &Score)> {
        let mut heats = report
            .hits
            .iter()
            .filter(|heat| heat.data_bytes == bytes && heat.work() == Work::BASE);
        heats.find_map(|heat| heat.score(ours).zip(heat.score(theirs)))
    };
    let speed = |bytes, ours, theirs| {
        pair(bytes, ours, theirs).map(|(ours, theirs)| ours.speed_over(theirs))
    };
    let time = |bytes, ours, theirs| speed(bytes, theirs, ours);
    let [direct, ring, pread, foyer, mmap, copy] = [
        Peer::Direct,
        Peer::Ring,
        Peer::Pread,
        Peer::Foyer,
        Peer::Mmap,
        Peer::Copy,
    ]
    .map(|peer| peer.at_depth(1));
    let cpu = pair(LARGE_BYTES, direct, pread).map(|(ours, theirs)| ours.cpu_ns / theirs.cpu_ns);
    let two_threads = speed(
        LARGE_BYTES,
        Entry {
            threads: 2,
            ..direct
        },
        direct,
    );
    let fio = report
        .fio
        .as_ref()
        .map(|fio| fio.miss_reads_per_second / fio.fio_reads_per_second);
    let growth = time(HUGE_BYTES, direct, copy)
        .zip(time(LARGE_BYTES, direct, copy))
        .map(|(huge, large)| huge / large);

    let figures = [
        (
            "direct hit, 1 GiB: speed over pread's",
            speed(LARGE_BYTES, direct, pread),
            AtLeast(2.3),
        ),
        (
            "direct hit, 1 GiB: speed over foyer's",
            speed(LARGE_BYTES, direct, foyer),
            AtLeast(2.0),
        ),
        (
            "direct hit, 1 GiB: speed over mmap's",
            speed(LARGE_BYTES, direct, mmap),
            AtLeast(1.0),
        ),
        (
            "direct hit, 16 MiB: speed over pread's",
            speed(SMALL_BYTES, direct, pread),
            AtLeast(5.0),
        ),
        (
            "direct hits in batches of 32, 1 GiB: time over the bare copy's",
            time(LARGE_BYTES, Peer::Direct.at_depth(32), copy),
            AtMost(1.1),
        ),
        (
            "direct hit, 1 GiB: CPU with the daemon's, over pread's",
            cpu,
            AtMost(0.6),
        ),
        (
            "direct hits, 1 GiB: speed of two threads over one's",
            two_threads,
            AtLeast(1.7),
        ),
        (
            "ring, 32 in flight, 1 GiB: speed over pread's",
            speed(LARGE_BYTES, Peer::Ring.at_depth(32), pread),
            AtLeast(2.5),
        ),
        (
            "ring, one at a time, 1 GiB: time over pread's",
            time(LARGE_BYTES, ring, pread),
            AtMost(1.0),
        ),
        (
            "ring, one at a time, 16 MiB: time over pread's",
            time(SMALL_BYTES, ring, pread),
            AtMost(1.0),
        ),
        ("misses, 32 in flight: speed over fio's", fio, AtLeast(0.9)),
        (
            "direct hit, 1 GiB to 10 GiB: growth over the bare copy's",
            growth,
            AtMost(1.1),
        ),
    ];
    (figures.into_iter())
        .filter_map(|(name, value, target)| Some(Figure::new(name, value?, Unit::Times, target)))
        .collect()
}
