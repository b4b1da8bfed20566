//! `run`: how it finds the library, and what it passes on.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use frcache_tests::artefact;

use super::{Site, fail, succeed};

fn site() -> Site {
    artefact("libfrcache_preload.so");
    let site = Site::start("dram = \"4M\"");
    for directory in ["in", "out"] {
        fs::create_dir(site.path(directory)).unwrap();
        site.file(&format!("{directory}/data"), 10);
    }
    site
}

const DD: &str = "dd bs=4096 status=none";

#[test]
fn only_the_files_below_the_paths_are_cached() {
    let site = site();
    for directory in ["in", "out", "in"] {
        let output = site
            .ctl(&format!(
                "run --tenant t --path in -- {DD} if={directory}/data"
            ))
            .output()
            .unwrap();
        assert!(
            output.stdout == fs::read(site.path(directory).join("data")).unwrap(),
            "{output:?}"
        );
    }
    let counts = site.daemon.tenant("t").counts;
    assert_eq!((counts.misses, counts.hits), (10, 10));
    site.ok(&format!("run --tenant t {DD} if=out/data"));
    assert_eq!(
        site.daemon.tenant("t").counts.misses,
        20,
        "the default is the current directory"
    );
}

#[test]
fn the_exit_status_is_the_programs() {
    let site = site();
    let status = |script| site.ctl("run -- sh -c").arg(script).status().unwrap();
    assert_eq!(status("exit 42").code(), Some(42));
    assert_eq!(status("kill -TERM $$").signal(), Some(libc::SIGTERM));
    assert!(
        site.refused("run no-such-program", 127)
            .contains("cannot run no-such-program")
    );
    site.refused("run ./in/data", 126);
    assert!(
        site.refused("run --path in/data true", 1)
            .contains("not a directory")
    );
    fs::create_dir(site.path("a:b")).unwrap();
    assert!(site.refused("run --path a:b true", 1).contains("colon"));
}

#[test]
fn a_missing_library_is_said_plainly_and_one_in_a_path_with_a_space_works() {
    let site = site();
    let alone = site.scratch.public_copy("frcachectl");
    let error = fail(&mut site.command(&alone, "run true"), 1);
    assert!(
        error.contains("libfrcache_preload.so is missing"),
        "{error}"
    );

    let library = site.path("my libs/libfrcache_preload.so");
    succeed(
        Command::new("install")
            .arg("-D")
            .arg(artefact("libfrcache_preload.so"))
            .arg(&library),
    );
    let mut run = site.command(&alone, &format!("run --tenant t {DD} if=in/data"));
    succeed(run.env("FRCACHE_PRELOAD", library));
    assert_eq!(site.daemon.tenant("t").counts.reads, 10);
}
