//! The fixed-size records of format 1. Every number is little-endian.

use frcache_policy::{BlockKey, TenantId};

use crate::checksum::{Instance, hash};
use crate::index::Content;
use crate::layout::{PAGE, RECORD, Shape};
use crate::space::{Class, Stream};

const MAGIC: &[u8; 16] = b"frcache flash\r\n\0";
pub(crate) const VERSION: u32 = 1;

/// Takes numbers and byte strings from the front of untrusted bytes.
pub(crate) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.bytes(2)?.try_into().ok().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.bytes(4)?.try_into().ok().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.bytes(8)?.try_into().ok().map(u64::from_le_bytes)
    }
}

/// The start of the device. It fits one sector, so formatting is one atomic write.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Superblock {
    pub version: u32,
    pub shape: Shape,
    pub instance: Instance,
}

impl Superblock {
    /// The bytes under the checksum. Later formats keep the magic, the version and the checksum
    /// where they are.
    const SUMMED: usize = 504;

    /// Whether a sector that does not decode was a superblock, and is nothing else now. Partitioning
    /// a drive leaves its first 440 bytes, and ends the sector with a signature.
    pub fn is_remnant(sector: &[u8]) -> bool {
        sector.starts_with(MAGIC) && sector.get(510..512) != Some(&[0x55, 0xAA])
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut page = MAGIC.to_vec();
        page.extend(self.version.to_le_bytes());
        page.extend(self.shape.block_size.to_le_bytes());
        page.extend(self.shape.bytes.to_le_bytes());
        page.extend(self.instance.0.to_le_bytes());
        page.extend(self.shape.shards.to_le_bytes());
        page.resize(Self::SUMMED, 0);
        page.extend(hash(&page).to_le_bytes());
        page.resize(PAGE, 0);
        page
    }

    pub fn decode(sector: &[u8]) -> Option<Self> {
        let mut rest = Fields(sector);
        let summed = rest.bytes(Self::SUMMED)?;
        if rest.u64()? != hash(summed) {
            return None;
        }
        let mut fields = Fields(summed.strip_prefix(MAGIC)?);
        let (version, block_size, bytes) = (fields.u32()?, fields.u32()?, fields.u64()?);
        let (instance, shards) = (Instance(fields.u64()?), fields.u32()?);
        Some(Self {
            version,
            shape: Shape {
                bytes,
                block_size,
                shards,
            },
            instance,
        })
    }
}

/// The record that commits a checkpoint.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Head {
    pub sequence: u64,
    pub manifest_bytes: u64,
    pub manifest_sum: u64,
}

impl Head {
    const SUMMED: usize = 24;

    pub fn encode(&self, instance: Instance, offset: u64) -> Vec<u8> {
        let fields = [self.sequence, self.manifest_bytes, self.manifest_sum];
        let mut page = fields.map(u64::to_le_bytes).concat();
        page.extend(instance.metadata_sum(offset, &page).to_le_bytes());
        page.resize(PAGE, 0);
        page
    }

    pub fn decode(page: &[u8], instance: Instance, offset: u64) -> Option<Self> {
        let mut fields = Fields(page);
        let (sequence, manifest_bytes, manifest_sum) =
            (fields.u64()?, fields.u64()?, fields.u64()?);
        let sound = fields.u64()? == instance.metadata_sum(offset, &page[..Self::SUMMED]);
        sound.then_some(Self {
            sequence,
            manifest_bytes,
            manifest_sum,
        })
    }
}

/// What a manifest says of a segment in use. A free segment's row is all zeros.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Row {
    pub page_sum: u64,
    pub age: u32,
    pub stream: Stream,
}

impl Row {
    pub fn encode(&self, record: &mut [u8]) {
        record[..8].copy_from_slice(&self.page_sum.to_le_bytes());
        record[8..12].copy_from_slice(&self.age.to_le_bytes());
        record[12..14].copy_from_slice(&self.stream.tenant.0.to_le_bytes());
        record[14..RECORD].copy_from_slice(&(self.stream.class as u16 + 1).to_le_bytes());
    }

    pub fn decode(record: &[u8]) -> Option<Self> {
        let mut fields = Fields(record);
        let (page_sum, age, tenant) = (fields.u64()?, fields.u32()?, TenantId(fields.u16()?));
        let class = match fields.u16()? {
            1 => Class::Trial,
            2 => Class::Main,
            _ => return None,
        };
        Some(Self {
            page_sum,
            age,
            stream: Stream { tenant, class },
        })
    }
}

pub(crate) fn encode_entry(key: BlockKey, content: Content, record: &mut [u8]) {
    record[..8].copy_from_slice(&key.0.to_le_bytes());
    record[8..RECORD].copy_from_slice(&content.0.to_le_bytes());
}

/// The block that an index page records for a slot.
pub(crate) fn decode_entry(record: &[u8]) -> Option<(BlockKey, Content)> {
    let mut fields = Fields(record);
    let (key, content) = (BlockKey(fields.u64()?), Content(fields.u64()?));
    content.is_stored().then_some((key, content))
}
