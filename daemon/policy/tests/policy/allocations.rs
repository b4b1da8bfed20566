//! What the policies ask of the allocator.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use frcache_policy::*;

use crate::{key, simulator};

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `alloc` above.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn reads_allocate_only_while_tables_grow() {
    let with_lru = Sharing::ALL.map(|sharing| (sharing, Replacement::Lru));
    let with_fairride = Replacement::ALL.map(|replacement| (Sharing::FairRide, replacement));
    for (sharing, replacement) in with_lru.into_iter().chain(with_fairride) {
        let mut sim = simulator(400, sharing, replacement, &[1.0, 2.0, 1.0]);
        // With the clock stopped no problem is taken, which is the one thing that always allocates.
        sim.set_time(0);
        let mut rng = fastrand::Rng::with_seed(1);
        let mut allocations_in = |reads| {
            let before = ALLOCATIONS.get();
            for _ in 0..reads {
                sim.read(TenantId(rng.u16(0..3)), key(rng.u32(0..20), rng.u64(0..40)));
            }
            ALLOCATIONS.get() - before
        };
        assert!(allocations_in(150_000) > 0);
        assert_eq!(allocations_in(50_000), 0, "{sharing}, {replacement}");
    }
}
