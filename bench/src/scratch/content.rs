//! Bytes that say where they belong, so that a read can be checked without a second copy.

use anyhow::{Result, bail};

const WORD: usize = size_of::<u64>();

/// Odd, so that no two words of a file are equal.
const STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// The contents of a scratch file: each 64-bit word is a function of its offset and the file's seed.
#[derive(Clone, Copy, Debug)]
pub struct Content(u64);

impl Content {
    /// The contents numbered `seed`.
    pub fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed).u64(..))
    }

    #[inline]
    fn word(self, index: u64) -> [u8; WORD] {
        index.wrapping_mul(STEP).wrapping_add(self.0).to_le_bytes()
    }

    fn byte(self, offset: u64) -> u8 {
        self.word(offset / WORD as u64)[offset as usize % WORD]
    }

    /// Fills `buf` with the bytes from `offset` on.
    pub fn fill(self, offset: u64, buf: &mut [u8]) {
        let whole = whole_words(offset, buf.len());
        let (words, rest) = buf.split_at_mut(whole);
        for (word, index) in words
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(offset / WORD as u64..)
        {
            *word = self.word(index);
        }
        for (byte, at) in rest.iter_mut().zip(offset + whole as u64..) {
            *byte = self.byte(at);
        }
    }

    /// Checks every byte of `buf`, which was read from `offset`.
    pub fn check(self, offset: u64, buf: &[u8]) -> Result<()> {
        let whole = whole_words(offset, buf.len());
        let words = buf[..whole]
            .as_chunks()
            .0
            .iter()
            .zip(offset / WORD as u64..);
        let right = words.fold(true, |right, (word, index)| {
            right & (*word == self.word(index))
        });
        let skip = if right { whole } else { 0 };
        let mut bytes = buf[skip..].iter().zip(offset + skip as u64..);
        match bytes.find(|&(&byte, at)| byte != self.byte(at)) {
            None => Ok(()),
            Some((byte, at)) => bail!(
                "wrong byte at offset {at}: read {byte:#04x}, but the file has {:#04x}",
                self.byte(at)
            ),
        }
    }

    /// Checks the first and last words of a read of whole words, which takes about a nanosecond.
    #[inline]
    pub fn check_ends(self, offset: u64, buf: &[u8]) -> Result<()> {
        let first = offset / WORD as u64;
        let last = (first + (buf.len() / WORD) as u64).wrapping_sub(1);
        if buf.first_chunk() == Some(&self.word(first))
            && buf.last_chunk() == Some(&self.word(last))
        {
            return Ok(());
        }
        self.check(offset, buf)
    }
}

/// How many bytes at the start of a range can be taken a word at a time.
fn whole_words(offset: u64, len: usize) -> usize {
    if offset.is_multiple_of(WORD as u64) {
        len - len % WORD
    } else {
        0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_checks_and_any_flipped_bit_is_found() {
        let content = Content::new(1);
        let mut file = [0; 100];
        content.fill(0, &mut file);
        for range in [0..100, 3..50, 8..29, 16..16] {
            let offset = range.start as u64;
            content.check(offset, &file[range.clone()]).unwrap();
            for index in 0..range.len() {
                let mut read = file[range.clone()].to_vec();
                read[index] ^= 4;
                let error = content.check(offset, &read).unwrap_err().to_string();
                assert!(error.contains(&format!("offset {}:", range.start + index)));
            }
        }
    }

    #[test]
    fn the_ends_tell_another_block_another_file_and_a_torn_read() {
        let mut block = [0; 4096];
        Content::new(1).fill(4096, &mut block);
        Content::new(1).check_ends(4096, &block).unwrap();
        assert!(Content::new(1).check_ends(8192, &block).is_err());
        assert!(Content::new(2).check_ends(4096, &block).is_err());
        block[2048..].fill(0);
        assert!(Content::new(1).check_ends(4096, &block).is_err());
    }
}
