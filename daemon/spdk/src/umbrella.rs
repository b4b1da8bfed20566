//! An empty shared object that needs a list of others.
//!
//! SPDK's libraries call each other in a circle, bind at once and do not name all that they use, so
//! no order loads them one by one. Opening this loads them together, as linking them would.

use std::ffi::CString;

const HEADER_BYTES: u64 = 64;
const SEGMENT_BYTES: u64 = 56;
const SYMBOL_BYTES: u64 = 24;

const DT_NULL: u64 = 0;
const DT_NEEDED: u64 = 1;
const DT_STRTAB: u64 = 5;
const DT_SYMTAB: u64 = 6;
const DT_STRSZ: u64 = 10;
const DT_SYMENT: u64 = 11;

/// The ELF64 image, for the same machine as the program whose file starts with `model`.
///
/// In order: the header, three segments, the null symbol, the dynamic section and its strings.
pub(crate) fn image(model: &[u8; HEADER_BYTES as usize], needed: &[CString]) -> Vec<u8> {
    let mut strings = vec![0];
    let mut dynamic = Vec::new();
    for name in needed {
        dynamic.push([DT_NEEDED, strings.len() as u64]);
        strings.extend(name.as_bytes_with_nul());
    }
    let symbols_at = HEADER_BYTES + 3 * SEGMENT_BYTES;
    let dynamic_at = symbols_at + SYMBOL_BYTES;
    let dynamic_bytes = 16 * (needed.len() as u64 + 5);
    let strings_at = dynamic_at + dynamic_bytes;
    dynamic.extend([
        [DT_STRTAB, strings_at],
        [DT_STRSZ, strings.len() as u64],
        [DT_SYMTAB, symbols_at],
        [DT_SYMENT, SYMBOL_BYTES],
        [DT_NULL, 0],
    ]);

    // The model gives the identification, the machine, the version and the flags.
    let mut image = model[..16].to_vec();
    image.extend(libc::ET_DYN.to_ne_bytes());
    image.extend(&model[18..24]);
    image.extend([0, HEADER_BYTES, 0].map(u64::to_ne_bytes).as_flattened());
    image.extend(&model[48..52]);
    image.extend(
        [HEADER_BYTES as u16, SEGMENT_BYTES as u16, 3, 0, 0, 0]
            .map(u16::to_ne_bytes)
            .as_flattened(),
    );
    for (kind, at, bytes, alignment) in [
        (libc::PT_LOAD, 0, strings_at + strings.len() as u64, 1 << 16),
        (libc::PT_DYNAMIC, dynamic_at, dynamic_bytes, 8),
        // Without this the loader would make the stack executable.
        (libc::PT_GNU_STACK, 0, 0, 16),
    ] {
        image.extend(
            [kind, libc::PF_R | libc::PF_W]
                .map(u32::to_ne_bytes)
                .as_flattened(),
        );
        image.extend(
            [at, at, at, bytes, bytes, alignment]
                .map(u64::to_ne_bytes)
                .as_flattened(),
        );
    }
    image.extend([0; SYMBOL_BYTES as usize]);
    image.extend(
        dynamic
            .as_flattened()
            .iter()
            .flat_map(|word| word.to_ne_bytes()),
    );
    image.extend(strings);
    image
}
