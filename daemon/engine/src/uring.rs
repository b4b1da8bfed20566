//! The default engine: ordinary reads and writes through io_uring.

use std::io;
use std::os::fd::AsFd;

use io_uring::types::{Fixed, FsyncFlags};
use io_uring::{IoUring, Probe, cqueue, opcode, squeue};
use nix::sys::statfs::fstatfs;

use crate::ring::Commands;
use crate::tracker::Piece;
use crate::{Fault, MAX_REQUEST_BYTES, Op};

/// ext4, XFS, Btrfs, F2FS, and tmpfs, which also holds the nodes of block devices.
const NONBLOCKING: [u32; 5] = [0xEF53, 0x5846_5342, 0x9123_683E, 0xF2F5_2010, 0x0102_1994];

/// Whether this process may use io_uring, and the kernel's is new enough.
pub(crate) fn check() -> io::Result<()> {
    let mut probe = Probe::new();
    IoUring::new(1)?.submitter().register_probe(&mut probe)?;
    match probe.is_supported(opcode::Read::CODE) {
        true => Ok(()),
        false => Err(io::ErrorKind::Unsupported.into()),
    }
}

/// Whether a request on this file needs `IOSQE_ASYNC`. io_uring first tries one on the calling
/// thread if the file can be polled, and FUSE then waits for its server all the same.
pub fn may_block(file: impl AsFd) -> bool {
    !fstatfs(file).is_ok_and(|found| NONBLOCKING.contains(&(found.filesystem_type().0 as u32)))
}

pub(crate) struct ReadWrite(squeue::Flags);

impl ReadWrite {
    pub fn of(file: impl AsFd) -> Self {
        Self(if may_block(file) {
            squeue::Flags::ASYNC
        } else {
            squeue::Flags::empty()
        })
    }
}

impl Commands for ReadWrite {
    type Submission = squeue::Entry;
    type Completion = cqueue::Entry;

    fn max_bytes(&self) -> usize {
        MAX_REQUEST_BYTES
    }

    fn entry(&self, file: Fixed, piece: Piece, registered: Option<u16>) -> squeue::Entry {
        let (buffer, len, at) = (piece.address as *mut u8, piece.len as u32, piece.offset);
        match (piece.op, registered) {
            (Op::Read, Some(index)) => opcode::ReadFixed::new(file, buffer, len, index)
                .offset(at)
                .build(),
            (Op::Read, None) => opcode::Read::new(file, buffer, len).offset(at).build(),
            (Op::Write, Some(index)) => opcode::WriteFixed::new(file, buffer, len, index)
                .offset(at)
                .build(),
            (Op::Write, None) => opcode::Write::new(file, buffer, len).offset(at).build(),
            (Op::Flush, _) => opcode::Fsync::new(file).flags(FsyncFlags::DATASYNC).build(),
        }
        .flags(self.0)
        .user_data(piece.slot as u64)
    }

    fn moved(&self, result: u32, _: usize) -> Result<usize, Fault> {
        Ok(result as usize)
    }
}
