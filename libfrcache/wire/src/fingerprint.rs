//! How both sides tell whether a file has changed: by its size and its timestamps.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::RawFd;

use crate::clock;

/// A hash of a file's size, mtime and ctime. No program can set ctime, so setting mtime back hides nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest(pub u64);

impl Digest {
    /// The digest of a file with these attributes.
    pub fn of(stat: &libc::stat) -> Self {
        let fields = [
            stat.st_size,
            stat.st_mtime,
            stat.st_mtime_nsec,
            stat.st_ctime,
            stat.st_ctime_nsec,
        ];
        Self(
            fields
                .into_iter()
                .fold(0, |hash, field| mix(hash, field as u64)),
        )
    }
}

/// What a file looked like at some moment from `at_ns` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// What was seen.
    pub digest: Digest,
    /// The monotonic time just before the look.
    pub at_ns: u64,
}

impl Sighting {
    /// Looks at an open file.
    pub fn take(fd: RawFd) -> io::Result<(Self, libc::stat)> {
        let at_ns = clock::now_ns();
        let stat = stat(fd)?;
        Ok((
            Self {
                digest: Digest::of(&stat),
                at_ns,
            },
            stat,
        ))
    }
}

/// `fstat`.
pub fn stat(fd: RawFd) -> io::Result<libc::stat> {
    let mut stat = MaybeUninit::uninit();
    // SAFETY: the kernel fills the whole struct when the call succeeds.
    unsafe {
        if libc::fstat(fd, stat.as_mut_ptr()) != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(stat.assume_init())
    }
}

/// Folds `word` into `hash`. The function is part of the protocol and of the flash format.
#[inline]
pub fn mix(hash: u64, word: u64) -> u64 {
    let scramble = |mut bits: u64| {
        bits = (bits ^ bits >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        bits = (bits ^ bits >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        bits ^ bits >> 31
    };
    scramble(scramble(hash.wrapping_add(0x9E37_79B9_7F4A_7C15)) ^ word)
}
