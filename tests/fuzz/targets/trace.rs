//! Any bytes are a trace or an error, never a panic or a hang.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = frcache_bench::trace::count_reads(input);
});
