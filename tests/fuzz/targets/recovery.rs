//! Any bytes on a flash device are refused, or give a tier that works and serves no block of theirs.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    frcache_flash::fuzz::recover(input);
});
