//! Every interleaving of the ring, the doorbell and the sequence lock. Built with `--cfg loom`.
#![cfg(loom)]

use frcache_wire::doorbell::{Doorbell, Wake};
use frcache_wire::index::{Bucket, Holding, Place, Table};
use frcache_wire::ring::{Consumer, Producer, Slot};
use loom::sync::Arc;
use loom::sync::atomic::{AtomicU64, Ordering::Relaxed};
use loom::thread;

fn pop<const N: usize>(consumer: &mut Consumer, slots: &[Slot<N>; 1]) -> [u64; N] {
    loop {
        match consumer.pop(slots) {
            Some(words) => return words,
            None => thread::yield_now(),
        }
    }
}

#[test]
fn requests_and_their_data_arrive_whole_through_a_reused_slot() {
    loom::model(|| {
        let shared = Arc::new((
            [Slot::<2>::default()],
            [Slot::<1>::default()],
            AtomicU64::new(0),
        ));
        let worker = thread::spawn({
            let shared = shared.clone();
            move || {
                let (mut consumer, mut producer) = (Consumer::default(), Producer::default());
                for turn in 1..=2 {
                    assert_eq!(pop(&mut consumer, &shared.0), [turn, turn]);
                    shared.2.store(10 * turn, Relaxed);
                    producer.push(&shared.1, [turn]);
                }
            }
        });
        let (mut consumer, mut producer) = (Consumer::default(), Producer::default());
        for turn in 1..=2 {
            producer.push(&shared.0, [turn, turn]);
            assert_eq!(pop(&mut consumer, &shared.1), [turn]);
            assert_eq!(shared.2.load(Relaxed), 10 * turn);
        }
        worker.join().unwrap();
    });
}

#[test]
fn a_consumer_that_parks_sees_the_message_or_is_woken() {
    loom::model(|| {
        let shared = Arc::new(([Slot::<1>::default()], Doorbell::default()));
        let producer = thread::spawn({
            let shared = shared.clone();
            move || {
                Producer::default().push(&shared.0, [1]);
                shared.1.ring()
            }
        });
        shared.1.arm(Wake::Futex);
        let seen = Consumer::default().is_ready(&shared.0);
        let woken = producer.join().unwrap() == Some(Wake::Futex);
        assert!(seen || woken);
    });
}

#[test]
fn a_direct_reader_never_accepts_a_frame_that_was_reused() {
    const OLD: Holding = Holding { tenant: 0, key: 1 };
    const NEW: Holding = Holding { tenant: 0, key: 2 };
    for wanted in [OLD, NEW] {
        loom::model(move || {
            let shared = Arc::new((
                [Bucket::default()],
                [AtomicU64::new(OLD.key), AtomicU64::new(OLD.key)],
            ));
            Table(&shared.0).insert(OLD, Place::new(0, false));
            let reader = thread::spawn({
                let shared = shared.clone();
                move || {
                    if let Some(found) = Table(&shared.0).find(wanted) {
                        let copy = [shared.1[0].load(Relaxed), shared.1[1].load(Relaxed)];
                        assert!(!found.still_holds() || copy == [wanted.key; 2]);
                    }
                }
            });
            Table(&shared.0).remove(OLD);
            shared
                .1
                .iter()
                .for_each(|word| word.store(NEW.key, Relaxed));
            Table(&shared.0).insert(NEW, Place::new(0, false));
            reader.join().unwrap();
        });
    }
}
