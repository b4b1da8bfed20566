//! Whose a device is, and the stored image of format 1.

use frcache_engine::memory::Disk;
use frcache_flash::{Error, Start, Volume};
use twox_hash::XxHash3_64;

use crate::rig::*;

/// The start of a 2 MiB cache; the rest was zeros. Every release must open it. Never regenerate it.
const FORMAT_1: &[u8] = include_bytes!("format-1.img");

fn format_1_disk() -> Disk {
    let disk = Disk::new(2 * MIB, 512, 0);
    disk.with_bytes(|bytes| bytes[..FORMAT_1.len()].copy_from_slice(FORMAT_1));
    disk
}

#[test]
fn the_stored_image_of_format_1_opens() {
    let mut rig = Rig::open(&format_1_disk());
    assert_eq!(rig.found, catalog(&[7, 9]));
    assert_eq!((rig.tier.charge(BOB), rig.hits(7, 0..4)), (4, 3));
    assert_eq!(rig.get(key(7, 2)), None);
    assert_eq!(rig.get(key(9, 1 << 35)).unwrap(), b"the last block");
}

#[test]
fn foreign_contents_are_refused_untouched_unless_told_to_format() {
    for at in [0, 1024, 4 * MIB - 1] {
        let disk = Disk::new(4 * MIB, 512, 0);
        disk.with_bytes(|bytes| bytes[at] = 1);
        let error = Volume::open(disk.open(), 4096, 1, false).err().unwrap();
        assert!(matches!(error, Error::Foreign(_)));
        assert!(error.to_string().contains("--flash-format"));
        assert_eq!(disk.counts().writes, 0);

        assert_eq!(
            Volume::open(disk.open(), 4096, 1, true).unwrap().start(),
            Start::Formatted
        );
        assert_eq!(Rig::open(&disk).volume.start(), Start::NoCheckpoint);
    }
}

#[test]
fn a_later_format_is_refused_and_a_damaged_superblock_is_replaced() {
    let disk = format_1_disk();
    disk.with_bytes(|bytes| {
        bytes[16] = 2;
        let sum = XxHash3_64::oneshot(&bytes[..504]);
        bytes[504..512].copy_from_slice(&sum.to_le_bytes());
    });
    let error = Volume::open(disk.open(), 4096, 1, false).err();
    assert!(matches!(error, Some(Error::Version { version: 2, .. })));

    disk.with_bytes(|bytes| bytes[100] ^= 1);
    let mut rig = Rig::open(&disk);
    assert_eq!((rig.volume.start(), rig.hits(7, 0..4)), (Start::Damaged, 0));
}

#[test]
fn a_cache_that_has_been_partitioned_is_no_longer_ours() {
    let disk = format_1_disk();
    disk.with_bytes(|bytes| bytes[510..512].copy_from_slice(&[0x55, 0xAA]));
    let error = Volume::open(disk.open(), 4096, 1, false).err();
    assert!(matches!(error, Some(Error::Foreign(_))));
}

#[test]
fn another_block_size_or_number_of_workers_starts_empty_and_so_does_going_back() {
    for (block_size, shards) in [(8192, 1), (4096, 2)] {
        let (disk, mut rig) = Rig::new(4);
        rig.fill(ANN, 1, 0..100);
        rig.checkpoint(&catalog(&[1])).unwrap();

        let volume = Volume::open(disk.open(), block_size, shards, false).unwrap();
        assert!(matches!(volume.start(), Start::Reshaped(_)) && volume.catalog().is_none());
        for _ in 0..2 {
            assert_eq!(Rig::open(&disk).hits(1, 0..100), 0);
        }
    }
}

#[test]
fn a_device_too_small_is_refused_with_the_size_that_would_do() {
    let disk = Disk::new(MIB, 512, 0);
    let error = Volume::open(disk.open(), 4096, 2, false).err().unwrap();
    assert!(
        error
            .to_string()
            .ends_with("raise --flash-size to 3MiB or more"),
        "{error}"
    );
}
