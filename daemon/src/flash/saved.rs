//! A file's record in a checkpoint, which is part of the flash format.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use frcache_flash::Catalog;
use frcache_policy::FileId;
use frcache_wire::fingerprint::Digest;

use crate::files::{Identity, Snapshot};

const DURABLE: u64 = 1;

/// Follows the boot's id in the note of the checkpoint that a clean stop makes.
pub(super) const STOPPED: &[u8] = b" stopped";

/// What names this boot of the machine. It is empty if the kernel does not say.
pub(super) fn boot_id() -> Vec<u8> {
    let text = std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    text.trim_ascii().to_vec()
}

pub(super) fn encode(file: &Snapshot, path: &Path) -> Vec<u8> {
    let flags = if file.durable { DURABLE } else { 0 };
    let Identity { device, inode } = file.identity;
    let words = [
        device,
        inode,
        file.birth,
        file.digest.0,
        file.size,
        file.extent,
        flags,
    ];
    [
        words.map(u64::to_le_bytes).as_flattened(),
        path.as_os_str().as_bytes(),
    ]
    .concat()
}

fn decode(id: FileId, record: &[u8]) -> Option<(Snapshot, PathBuf)> {
    let (words, path) = record.split_at_checked(7 * 8)?;
    let words: [[u8; 8]; 7] = words.as_chunks().0.try_into().ok()?;
    let [device, inode, birth, digest, size, extent, flags] = words.map(u64::from_le_bytes);
    let identity = Identity { device, inode };
    let durable = flags & DURABLE != 0;
    let file = Snapshot {
        id,
        identity,
        birth,
        digest: Digest(digest),
        size,
        extent,
        durable,
    };
    Some((file, OsStr::from_bytes(path).into()))
}

/// The files whose records still prove something.
///
/// A power cut can leave a file with new bytes and old timestamps, so only a clean stop's checkpoint
/// outlasts a boot. It can leave the opposite too, so only for files that had long been unchanged.
pub(super) fn trusted_files(catalog: &Catalog, boot_id: &[u8]) -> Vec<(Snapshot, PathBuf)> {
    let stopped_in = catalog.note.strip_suffix(STOPPED);
    let same_boot = !boot_id.is_empty() && stopped_in.unwrap_or(&catalog.note) == boot_id;
    let files = catalog
        .files
        .iter()
        .filter_map(|(id, record)| decode(*id, record));
    files
        .filter(|(file, _)| {
            (same_boot || stopped_in.is_some() && file.durable) && !file.identity.is_device()
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(id: u32, durable: bool) -> (Snapshot, PathBuf) {
        let identity = Identity {
            device: 1,
            inode: 2,
        };
        let file = Snapshot {
            id: FileId(id),
            identity,
            birth: 3,
            digest: Digest(4),
            size: 5,
            extent: 6,
            durable,
        };
        (file, "/a".into())
    }

    #[test]
    fn a_record_of_format_1_is_seven_words_and_a_path() {
        let words = [1_u64, 2, 3, 4, 5, 6, 1].map(u64::to_le_bytes);
        let record = [words.as_flattened(), b"/a"].concat();
        let (snapshot, path) = file(9, true);
        assert_eq!(encode(&snapshot, &path), record);
        assert_eq!(decode(FileId(9), &record), Some((snapshot, path)));
        assert_eq!(decode(FileId(9), &record[..55]), None);
    }

    #[test]
    fn only_files_that_had_long_been_unchanged_at_a_clean_stop_outlast_a_boot() {
        let files = [file(1, true), file(2, false)];
        let records = files
            .iter()
            .map(|(file, path)| (file.id, encode(file, path)));
        let mut catalog = Catalog {
            note: b"one".into(),
            files: records.collect(),
            ..Catalog::default()
        };
        assert_eq!(trusted_files(&catalog, b"one"), files);
        assert_eq!(trusted_files(&catalog, b"two"), []);
        catalog.note = b"one stopped".into();
        assert_eq!(trusted_files(&catalog, b"one"), files);
        assert_eq!(trusted_files(&catalog, b"two"), files[..1]);
        catalog.note = b" stopped".into();
        assert_eq!(trusted_files(&catalog, b""), files[..1]);
    }
}
