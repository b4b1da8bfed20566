//! The guest's whole file system, as a cpio archive in the "newc" format.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Default)]
struct Archive {
    bytes: Vec<u8>,
    paths: BTreeSet<PathBuf>,
}

/// Busybox and the modules from `root`, the init script, and `files` with the libraries they need.
pub fn build(root: &Path, files: &[PathBuf]) -> Vec<u8> {
    let mut archive = Archive::default();
    archive.file(Path::new("/init"), include_bytes!("../init"));
    archive.file(
        Path::new("/bin/link-namespaces"),
        include_bytes!("../link-namespaces"),
    );
    for dir in ["bin", "modules"] {
        for entry in fs::read_dir(root.join(dir)).unwrap().map(Result::unwrap) {
            archive.file(
                &Path::new("/").join(dir).join(entry.file_name()),
                &fs::read(entry.path()).unwrap(),
            );
        }
    }
    for path in files
        .iter()
        .flat_map(|file| with_libraries(file))
        .collect::<BTreeSet<_>>()
    {
        archive.file(
            &path,
            &fs::read(&path).unwrap_or_else(|error| panic!("{path:?}: {error}")),
        );
    }
    archive.entry("TRAILER!!!", 0, &[]);
    archive.bytes
}

fn with_libraries(file: &Path) -> Vec<PathBuf> {
    let listing =
        String::from_utf8(Command::new("ldd").arg(file).output().unwrap().stdout).unwrap();
    let libraries = listing
        .split_whitespace()
        .filter(|word| word.starts_with('/'));
    libraries
        .map(PathBuf::from)
        .chain([file.to_owned()])
        .collect()
}

impl Archive {
    fn file(&mut self, path: &Path, contents: &[u8]) {
        let directories: Vec<_> = path.ancestors().skip(1).collect();
        for directory in directories.into_iter().rev() {
            if self.paths.insert(directory.to_owned()) {
                self.entry(directory.to_str().unwrap(), 0o040_755, &[]);
            }
        }
        self.entry(path.to_str().unwrap(), 0o100_755, contents);
    }

    fn entry(&mut self, name: &str, mode: usize, contents: &[u8]) {
        self.bytes.extend(b"070701");
        for field in [
            0,
            mode,
            0,
            0,
            1,
            0,
            contents.len(),
            0,
            0,
            0,
            0,
            name.len() + 1,
            0,
        ] {
            write!(self.bytes, "{field:08x}").unwrap();
        }
        for part in [format!("{name}\0").as_bytes(), contents] {
            self.bytes.extend(part);
            self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
        }
    }
}
