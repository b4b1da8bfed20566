//! Reads the last checkpoint back. Nothing on the device is trusted, whatever its checksum.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};
use frcache_engine::{Blocking, MAX_REQUEST_BYTES};
use frcache_policy::{FileId, TenantId};

use crate::Catalog;
use crate::checksum::Instance;
use crate::contents::Contents;
use crate::index::Index;
use crate::layout::{Layout, PAGE, RECORD, Side};
use crate::records::{Head, Row, decode_entry};
use crate::space::{Space, Stream};

/// After this many failed reads, the rest of a shard's index is given up.
const READ_ERROR_LIMIT: u32 = 8;

/// Which of a catalog's blocks the daemon takes back.
#[derive(Clone, Debug, Default)]
pub struct Claims {
    files: HashSet<FileId>,
    tenants: HashMap<TenantId, TenantId>,
}

impl Claims {
    /// Every file and tenant of the catalog, under the ids that they had.
    pub fn all(catalog: &Catalog) -> Self {
        Self {
            files: catalog.files.iter().map(|&(file, _)| file).collect(),
            tenants: catalog
                .tenants
                .iter()
                .map(|&(tenant, _)| (tenant, tenant))
                .collect(),
        }
    }

    /// Takes back a file of the catalog. Its id must stand for nothing else from now on.
    pub fn file(&mut self, file: FileId) {
        self.files.insert(file);
    }

    /// Charges to `now` what the catalog's tenant `was` held.
    pub fn tenant(&mut self, was: TenantId, now: TenantId) {
        self.tenants.insert(was, now);
    }
}

/// A checkpoint whose head and manifest are sound.
pub(crate) struct Checkpoint {
    pub sequence: u64,
    pub rows: Vec<u8>,
    pub catalog: Catalog,
}

/// The later of the two checkpoints, or else the earlier: an old one is as safe as a new one.
pub(crate) fn latest(io: &mut Blocking, layout: &Layout, instance: Instance) -> Option<Checkpoint> {
    let mut heads = [Side(0), Side(1)].map(|side| {
        let (offset, mut page) = (layout.head_offset(side), [0; PAGE]);
        io.read(offset, &mut page).ok()?;
        Head::decode(&page, instance, offset).filter(|head| Side::of(head.sequence) == side)
    });
    heads.sort_by_key(|head| Reverse(head.map(|head| head.sequence)));
    heads.into_iter().flatten().find_map(|head| {
        let len = usize::try_from(head.manifest_bytes).ok()?;
        if len.checked_sub(layout.rows_bytes())? > layout.catalog_bytes {
            return None;
        }
        let offset = layout.manifest_offset(Side::of(head.sequence));
        let mut rows = vec![0; len.next_multiple_of(PAGE)];
        io.read(offset, &mut rows).ok()?;
        if instance.metadata_sum(offset, &rows[..len]) != head.manifest_sum {
            return None;
        }
        let catalog = Catalog::decode(&rows[layout.rows_bytes()..len])?;
        rows.truncate(layout.rows_bytes());
        Some(Checkpoint {
            sequence: head.sequence,
            rows,
            catalog,
        })
    })
}

/// Builds one shard from the pages that are intact and the blocks that are claimed.
pub(crate) fn load(
    io: &mut Blocking,
    layout: Layout,
    instance: Instance,
    shard: u32,
    checkpoint: Option<&Checkpoint>,
    claims: &Claims,
) -> Contents {
    let mut index = Index::new(layout.slots());
    let (mut found, mut files) = (Vec::new(), HashSet::default());
    if let Some(checkpoint) = checkpoint {
        let mut loader = Loader {
            layout,
            instance,
            shard,
            claims,
            index: &mut index,
            files: &mut files,
        };
        found = loader.read_pages(io, checkpoint);
    }
    found.sort_by_key(|segment| Reverse(segment.age));
    let order: Vec<_> = found
        .iter()
        .map(|found| (found.segment, found.stream))
        .collect();
    let mut space = Space::new(layout.segments, layout.segment_slots, &order);
    for found in found {
        space.add_blocks(found.segment, found.blocks);
    }
    Contents {
        layout,
        instance,
        shard,
        index,
        space,
        files,
    }
}

struct Found {
    segment: u32,
    stream: Stream,
    age: u32,
    blocks: i16,
}

struct Loader<'a> {
    layout: Layout,
    instance: Instance,
    shard: u32,
    claims: &'a Claims,
    index: &'a mut Index,
    files: &'a mut HashSet<FileId>,
}

impl Loader<'_> {
    fn read_pages(&mut self, io: &mut Blocking, checkpoint: &Checkpoint) -> Vec<Found> {
        let (layout, side) = (self.layout, Side::of(checkpoint.sequence));
        let rows = checkpoint
            .rows
            .chunks_exact(RECORD)
            .skip((self.shard * layout.segments) as usize);
        let rows: Vec<_> = rows
            .take(layout.segments as usize)
            .map(|row| self.claim(row))
            .collect();
        let pages_at_once = MAX_REQUEST_BYTES / layout.page_bytes();
        let (mut found, mut errors) = (Vec::new(), 0);
        let mut buffer = vec![0; MAX_REQUEST_BYTES];

        for (first, rows) in (0..).step_by(pages_at_once).zip(rows.chunks(pages_at_once)) {
            if errors == READ_ERROR_LIMIT || rows.iter().all(Option::is_none) {
                continue;
            }
            let pages = &mut buffer[..rows.len() * layout.page_bytes()];
            if io
                .read(layout.page_offset(side, self.shard, first), pages)
                .is_err()
            {
                errors += 1;
                continue;
            }
            for ((segment, row), page) in (first..).zip(rows).zip(pages.chunks(layout.page_bytes()))
            {
                let Some(Row {
                    page_sum,
                    age,
                    stream,
                }) = *row
                else {
                    continue;
                };
                let offset = layout.page_offset(side, self.shard, segment);
                if self.instance.metadata_sum(offset, page) == page_sum {
                    let blocks = self.enter_page(segment, page);
                    found.push(Found {
                        segment,
                        stream,
                        age,
                        blocks,
                    });
                }
            }
        }
        found
    }

    /// The row under its tenant's new id, if the tenant is claimed.
    fn claim(&self, record: &[u8]) -> Option<Row> {
        let mut row = Row::decode(record)?;
        row.stream.tenant = *self.claims.tenants.get(&row.stream.tenant)?;
        Some(row)
    }

    fn enter_page(&mut self, segment: u32, page: &[u8]) -> i16 {
        let mut blocks = 0;
        for (slot, record) in self.layout.slots_of(segment).zip(page.chunks_exact(RECORD)) {
            // A block that moved while the checkpoint was being written may be in it twice.
            if let Some((key, content)) = decode_entry(record)
                && self.claims.files.contains(&key.file())
                && self.index.find(key).is_none()
            {
                self.index.insert(slot, key, content);
                self.files.insert(key.file());
                blocks += 1;
            }
        }
        blocks
    }
}
