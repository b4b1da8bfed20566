//! The default engine: ordinary reads and writes through io_uring.

use std::io;

use io_uring::types::{Fixed, FsyncFlags};
use io_uring::{IoUring, Probe, cqueue, opcode, squeue};

use crate::ring::Commands;
use crate::tracker::Piece;
use crate::{Fault, MAX_REQUEST_BYTES, Op};

/// Whether this process may use io_uring, and the kernel's is new enough.
pub(crate) fn check() -> io::Result<()> {
    let mut probe = Probe::new();
    IoUring::new(1)?.submitter().register_probe(&mut probe)?;
    match probe.is_supported(opcode::Read::CODE) {
        true => Ok(()),
        false => Err(io::ErrorKind::Unsupported.into()),
    }
}

pub(crate) struct ReadWrite;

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
        .user_data(piece.slot as u64)
    }

    fn moved(&self, result: u32, _: usize) -> Result<usize, Fault> {
        Ok(result as usize)
    }
}
