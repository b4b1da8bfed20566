//! Feeds arbitrary bytes to recovery.

use frcache_engine::memory::Disk;
use frcache_policy::{BlockKey, FileId, TenantId};

use crate::layout::{RECORD, Side};
use crate::{Catalog, Claims, Read, Tier, Volume};

const DISK_BYTES: usize = 2 << 20;
const BLOCK: u32 = 4096;

/// Restores a tier from `input` and uses it. Panics if that goes wrong; returns the blocks restored.
///
/// The input is tried twice. First it is the start of the device as it stands. Then, so that a
/// fuzzer need not guess checksums, it is a checkpoint that gets valid ones: a byte for the length of
/// the catalog, the catalog, and for each segment 8 bytes of its row and 4 entries.
pub fn recover(input: &[u8]) -> u64 {
    let raw = Disk::new(DISK_BYTES, 512, 0);
    let len = input.len().min(DISK_BYTES);
    raw.with_bytes(|bytes| bytes[..len].copy_from_slice(&input[..len]));
    restore_and_use(&raw) + restore_and_use(&sealed(input))
}

fn sealed(input: &[u8]) -> Disk {
    let disk = Disk::new(DISK_BYTES, 512, 0);
    let mut volume = Volume::open(disk.open(), BLOCK, 1, true).expect("the disk is sound");
    let (layout, side) = (volume.layout, Side::of(volume.sequence));
    let (&catalog_len, rest) = input.split_first().unwrap_or((&0, &[]));
    let (catalog, rest) = rest.split_at(rest.len().min(catalog_len.into()));

    let mut manifest = vec![0; layout.rows_bytes()];
    let parts = rest.chunks_exact(8 + 4 * RECORD);
    for ((segment, row), part) in (0..).zip(manifest.chunks_mut(RECORD)).zip(parts) {
        let offset = layout.page_offset(side, 0, segment);
        let mut page = part[8..].to_vec();
        page.resize(layout.page_bytes(), 0);
        volume.io.write(offset, &page).expect("the disk is sound");
        row[..8].copy_from_slice(&volume.instance.metadata_sum(offset, &page).to_le_bytes());
        row[8..].copy_from_slice(&part[..8]);
    }
    manifest.extend(catalog);
    volume.seal(manifest).expect("the disk is sound");
    disk
}

fn restore_and_use(disk: &Disk) -> u64 {
    let Ok(mut volume) = Volume::open(disk.open(), BLOCK, 1, false) else {
        return 0;
    };
    let catalog = volume.catalog().cloned().unwrap_or_default();
    let mut tier = volume
        .tiers(u64::MAX, &Claims::all(&catalog))
        .expect("the disk is sound")
        .remove(0);
    let restored = tier.status().restored_bytes / u64::from(BLOCK);
    let charged: u64 = catalog
        .tenants
        .iter()
        .map(|&(tenant, _)| tier.charge(tenant))
        .sum();
    assert_eq!(charged, restored);

    for &(file, _) in &catalog.files {
        for block in 0..4 {
            if tier.read(BlockKey::new(file, block), 0) == Read::Started {
                tier.poll(0);
                let fetched = tier.fetched().expect("the disk answers at once");
                assert_eq!(fetched.bytes, None, "no block was ever written");
            }
        }
    }
    if restored > 0 {
        overwrite(&mut tier);
        tier.begin_checkpoint(volume.drafts().remove(0));
        let draft = std::iter::repeat_with(|| {
            tier.poll(0);
            tier.finished_checkpoint()
        });
        let drafts = draft.flatten().take(1).collect();
        volume
            .commit(drafts, &Catalog::default())
            .expect("the disk is sound");
    }
    restored
}

/// Pushes out whatever was restored.
fn overwrite(tier: &mut Tier) {
    tier.set_weight(TenantId(0), 1.0);
    for block in 0..tier.capacity() {
        while !tier.save(TenantId(0), BlockKey::new(FileId(0), block), &[1], 0) {
            tier.poll(0);
        }
    }
}
