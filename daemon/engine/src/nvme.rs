//! The NVMe commands that the passthrough and SPDK engines send.

use crate::Op;
use crate::tracker::Piece;

/// What a command needs to know of its namespace.
#[derive(Clone, Copy)]
pub(crate) struct Namespace {
    pub id: u32,
    pub sector_bytes: u32,
}

impl Namespace {
    /// The submission queue entry for `piece`, without its data pointer.
    pub fn command(self, piece: Piece) -> [u32; 16] {
        let mut words = [0; 16];
        words[0] = match piece.op {
            Op::Flush => 0,
            Op::Write => 1,
            Op::Read => 2,
        };
        words[1] = self.id;
        if piece.op != Op::Flush {
            let first_sector = piece.offset / u64::from(self.sector_bytes);
            words[10] = first_sector as u32;
            words[11] = (first_sector >> 32) as u32;
            words[12] = piece.len as u32 / self.sector_bytes - 1;
        }
        words
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sector_past_two_terabytes_keeps_its_high_bits() {
        let piece = Piece {
            slot: 0,
            op: Op::Read,
            offset: (5 << 41) + 1024,
            address: 0,
            len: 4096,
        };
        let words = Namespace {
            id: 3,
            sector_bytes: 512,
        }
        .command(piece);
        assert_eq!(words, [2, 3, 0, 0, 0, 0, 0, 0, 0, 0, 2, 5, 7, 0, 0, 0]);
    }
}
