//! Any words on a ring are refused, or are a request within the bounds that a worker relies on.

#![no_main]

use frcache_wire::geometry::{Geometry, MAX_SHARDS};
use frcache_wire::lane::{DEPTH, LaneMemory};
use frcache_wire::request::{Op, REQUEST_WORDS, Request};

libfuzzer_sys::fuzz_target!(|input: (u8, u8, u32, [u64; REQUEST_WORDS])| {
    let (shift, shards, salt, words) = input;
    let geometry =
        Geometry::new(4096 << (shift % 9), 1 + usize::from(shards) % MAX_SHARDS).unwrap();
    let Ok(request) = Request::decode(words, geometry) else {
        return;
    };
    assert_eq!(Request::decode(request.encode(), geometry), Ok(request));
    match request.op {
        Op::Read(span) | Op::Give(span) | Op::ReadAhead(span) => {
            let last = span.offset + u64::from(span.len) - 1;
            let stripe = geometry.stripe_bytes() as u64;
            assert!(last < geometry.offset_limit() && span.offset / stripe == last / stripe);
            assert!((1..=64).contains(&geometry.blocks(span.offset, span.len.into()).count()));
            let page = LaneMemory::page_bytes(geometry);
            let end = usize::from(request.tag.0) * page + span.len as usize;
            assert!(end <= DEPTH * page || matches!(request.op, Op::ReadAhead(_)));
        }
        Op::Announce { offset, len, .. } => {
            let blocks = geometry.blocks(offset, len);
            assert!(blocks.start <= blocks.end);
            assert!(geometry.start_of(blocks.end) <= geometry.offset_limit());
            assert!(geometry.shards_of(salt, offset, len).count() <= geometry.shards());
        }
        Op::Check(_) | Op::Commit { .. } => {}
    }
});
