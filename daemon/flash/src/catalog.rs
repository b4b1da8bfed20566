//! What the ids in a checkpoint stand for.

use foldhash::HashSet;
use frcache_policy::{FileId, TenantId};

use crate::records::Fields;

/// What the ids in a checkpoint stand for. Blocks of any other file or tenant are not restored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Catalog {
    /// The daemon's own record of the run that made the checkpoint.
    pub note: Vec<u8>,
    /// Each tenant's name.
    pub tenants: Vec<(TenantId, String)>,
    /// For each file, what tells the daemon whether it has changed. If there is not room for all,
    /// the first are kept.
    pub files: Vec<(FileId, Vec<u8>)>,
}

const NOTE: u16 = 0;
const TENANT: u16 = 1;
const FILE: u16 = 2;
/// An item's kind, length and id.
const ITEM_HEAD: usize = 8;

impl Catalog {
    /// Appends the items that fit in `room` bytes.
    pub(crate) fn encode(&self, mut room: usize, out: &mut Vec<u8>) {
        let tenants = self
            .tenants
            .iter()
            .map(|(id, name)| (TENANT, id.0.into(), name.as_bytes()));
        let files = self
            .files
            .iter()
            .map(|(id, record)| (FILE, id.0, &record[..]));
        for (kind, id, bytes) in [(NOTE, 0, &self.note[..])]
            .into_iter()
            .chain(tenants)
            .chain(files)
        {
            let left = room.checked_sub(ITEM_HEAD + bytes.len());
            let (Some(left), Ok(len)) = (left, u16::try_from(bytes.len())) else {
                continue;
            };
            room = left;
            out.extend(kind.to_le_bytes());
            out.extend(len.to_le_bytes());
            out.extend(u32::to_le_bytes(id));
            out.extend(bytes);
        }
    }

    /// `None` unless every id is in range and occurs once.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut fields, mut catalog) = (Fields(bytes), Self::default());
        let mut seen = HashSet::default();
        while !fields.0.is_empty() {
            let (kind, len, id) = (fields.u16()?, fields.u16()?, fields.u32()?);
            let bytes = fields.bytes(len.into())?.to_vec();
            match kind {
                _ if !seen.insert((kind, id)) => return None,
                NOTE if id == 0 => catalog.note = bytes,
                TENANT if (id as usize) < TenantId::LIMIT => {
                    catalog
                        .tenants
                        .push((TenantId(id as u16), String::from_utf8(bytes).ok()?));
                }
                FILE if id < FileId::LIMIT => catalog.files.push((FileId(id), bytes)),
                _ => return None,
            }
        }
        Some(catalog)
    }
}
