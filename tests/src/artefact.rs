//! Finding what the workspace builds.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Mutex;

static BUILT: Mutex<Vec<&str>> = Mutex::new(Vec::new());

/// The path of a program or library of this workspace, such as `frcached` or `libfrcache.so`.
///
/// `cargo test` builds none of them for this package, so the first call does, unless
/// `FRCACHE_BUILT` says that they are up to date.
pub fn artefact(name: &str) -> PathBuf {
    let package = match name {
        "frcached" => "frcached",
        "frcachectl" => "frcachectl",
        "frcache-bench" => "frcache-bench",
        "libfrcache.so" | "libfrcache.a" => "frcache-c",
        "libfrcache_sqlite.so" => "frcache-sqlite",
        "libfrcache_preload.so" => "frcache-preload",
        _ => panic!("no package builds {name}"),
    };
    let test = std::env::current_exe().unwrap();
    let directory = test.ancestors().nth(2).unwrap();
    let mut built = BUILT.lock().unwrap();
    if std::env::var_os("FRCACHE_BUILT").is_none() && !built.contains(&package) {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(env!("CARGO_MANIFEST_DIR")).args([
            "build",
            "--quiet",
            "--package",
            package,
        ]);
        cargo.args(directory.ends_with("release").then_some("--release"));
        assert!(cargo.status().unwrap().success(), "cannot build {package}");
        built.push(package);
    }
    directory.join(name)
}
