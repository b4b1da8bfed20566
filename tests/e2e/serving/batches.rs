//! Many reads at once.

use frcache::Completion;
use frcache_tests::{Daemon, PATIENCE, Scratch};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;

use super::{BLOCK, part, random_range};

#[test]
fn batched_reads_agree_with_pread_on_every_path_and_through_faults() {
    let scratch = Scratch::new();
    let (path, bytes) = scratch.random_file("data", 3_000_001);
    let mut daemon = Daemon::start(&["--dram", "2M", "--workers", "2"]);
    for (direct, by_descriptor) in [(true, false), (false, false), (true, true), (false, true)] {
        daemon.restart();
        let client = daemon.builder("t").direct(direct).connect();
        let file = client.open(&path).unwrap();
        let mut batch = client.batch(32).unwrap();
        let mut random = fastrand::Rng::with_seed(5);
        let (mut submitted, mut reaped) = (0, 0);
        while reaped < 1500 {
            while submitted < 1500 && batch.in_flight() < 32 {
                let (offset, len) = random_range(&mut random, bytes.len());
                batch
                    .submit(&file, vec![0; len], offset as u64, offset as u64)
                    .unwrap();
                submitted += 1;
                if submitted == 1000 {
                    batch.flush();
                    daemon.signal(if direct {
                        Signal::SIGKILL
                    } else {
                        Signal::SIGSTOP
                    });
                }
            }
            let completions: Vec<_> = if by_descriptor {
                let mut entry = [PollFd::new(batch.descriptor().unwrap(), PollFlags::POLLIN)];
                assert_eq!(
                    poll(&mut entry, PollTimeout::try_from(PATIENCE).unwrap()),
                    Ok(1)
                );
                std::iter::from_fn(|| batch.poll()).collect()
            } else {
                vec![batch.wait().unwrap()]
            };
            for Completion {
                tag, buf, result, ..
            } in completions
            {
                assert!(
                    buf[..result.unwrap()] == *part(&bytes, tag as usize, buf.len()),
                    "{} bytes at {tag}",
                    buf.len()
                );
                reaped += 1;
            }
        }
        assert!(batch.wait().is_none());
        let stats = client.stats();
        assert_eq!(stats.direct + stats.ring + stats.kernel, 1500);
        assert!(
            stats.ring > 100 && stats.kernel > 0 && (stats.direct > 0) == direct,
            "{stats:?}"
        );
    }
}

#[test]
fn an_idle_batch_is_not_readable_and_a_full_one_gives_the_buffer_back() {
    let scratch = Scratch::new();
    let (path, _) = scratch.random_file("data", BLOCK);
    let daemon = Daemon::start(&[]);
    let client = daemon.client("t");
    let file = client.open(path).unwrap();
    let mut batch = client.batch(1).unwrap();
    batch.descriptor().unwrap();
    batch.submit(&file, vec![0; 1], 0, 0).unwrap();
    assert_eq!(batch.submit(&file, vec![9], 0, 1).unwrap_err().0, [9]);
    assert_eq!(batch.wait().unwrap().result.unwrap(), 1);
    assert!(batch.poll().is_none());
    assert_eq!(
        poll(
            &mut [PollFd::new(batch.descriptor().unwrap(), PollFlags::POLLIN)],
            50_u8
        ),
        Ok(0)
    );
    let refusal = client.batch::<&frcache::File, Vec<u8>>(129).unwrap_err();
    assert_eq!(
        refusal.to_string(),
        "a batch's depth is from 1 to 128, not 129"
    );
}
