//! The Debian package, unpacked away from the checkout and never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use frcache_operator::Operator;
use frcache_tests::{Scratch, artefact};

use super::service::Service;
use super::{succeed, tool};

const BUILT: [&str; 6] = [
    "frcached",
    "frcachectl",
    "frcache-bench",
    "libfrcache.so",
    "libfrcache_sqlite.so",
    "libfrcache_preload.so",
];

const READER: &str = r#"
#include <fcntl.h>
#include <frcache.h>
int main(void) {
    char block[4096];
    frcache_file *file = frcache_open(frcache_connect(0), "data", O_RDONLY, 0);
    return frcache_pread(file, block, sizeof block, 0) != sizeof block;
}
"#;

struct Unpacked {
    scratch: Scratch,
    root: PathBuf,
    lib: PathBuf,
}

impl Unpacked {
    fn new() -> Self {
        let (scratch, built) = (Scratch::new(), BUILT.map(artefact));
        let mut build =
            Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../daemon/dist/build-deb"));
        build
            .arg("--from")
            .arg(built[0].parent().unwrap())
            .arg("--output")
            .arg(scratch.path());
        let package = succeed(build.env("DPKG_DEB_COMPRESSOR_TYPE", "none"));
        let root = scratch.join("root");
        succeed(
            Command::new("dpkg-deb")
                .args(["--raw-extract", package.trim()])
                .arg(&root),
        );
        let lib = root.join(format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH));
        Self { scratch, root, lib }
    }

    /// A shell command that finds nothing of frcache but what was unpacked.
    fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("bash");
        command
            .args(["-ec", script])
            .current_dir(self.scratch.path())
            .env_clear();
        command.env(
            "PATH",
            format!("{}/usr/bin:/usr/bin:/bin", self.root.display()),
        );
        command
            .env("LIB", &self.lib)
            .env("FRCACHE_SOCKET", self.scratch.join("socket"));
        command
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        succeed(&mut self.shell(script))
    }

    fn serves_reads(&self) {
        let mut daemon =
            self.shell("exec frcached --config root/etc/frcache/frcache.toml --dram 8M");
        let _service = Service::start(&self.scratch, &mut daemon);
        let hits_of = |tenant: &str, script: &str| {
            self.run(&format!(
                "export FRCACHE_TENANT={tenant}; for twice in 1 2; do {script}; done"
            ));
            let status = Operator::connect(&self.scratch.join("socket"))
                .unwrap()
                .status()
                .unwrap();
            status
                .tenants
                .iter()
                .find(|found| found.name == tenant)
                .map_or(0, |found| found.counts.hits)
        };
        self.scratch.random_file("data", 64 << 10);
        assert_eq!(hits_of("cat", "frcachectl cat data | cmp - data"), 16);
        assert_eq!(
            hits_of(
                "run",
                "frcachectl run -- dd if=data bs=4096 status=none | cmp - data"
            ),
            16
        );

        self.scratch.write("reader.c", READER);
        self.run(
            "export PKG_CONFIG_PATH=$LIB/pkgconfig PKG_CONFIG_SYSROOT_DIR=$PWD/root
                  cc reader.c $(pkg-config --cflags --libs frcache) -o reader",
        );
        assert_eq!(hits_of("c", "LD_LIBRARY_PATH=$LIB ./reader"), 1);

        self.run("sqlite3 db 'create table t as select value from generate_series(1, 10000)'");
        let query = "sum=$(LD_LIBRARY_PATH=$LIB sqlite3 -bail -cmd '.load libfrcache_sqlite' \
                     -cmd '.open file:db?vfs=frcache' :memory: 'select sum(value) from t'); [ $sum = 50005000 ]";
        assert!(hits_of("sqlite", query) >= 20);
    }

    fn has_a_sound_unit(&self) {
        // The unit's programs and pages are looked for where they would be installed.
        let unit =
            fs::read_to_string(self.root.join("lib/systemd/system/frcached.service")).unwrap();
        let moved = format!("={}/usr/bin/", self.root.display());
        self.scratch
            .write("frcached.service", unit.replace("=/usr/bin/", &moved));
        assert_eq!(
            self.run(
                "MANPATH=$PWD/root/usr/share/man systemd-analyze verify ./frcached.service 2>&1"
            ),
            ""
        );
        // Of 100, where a unit with no hardening has 96.
        self.run("systemd-analyze security --offline=true --threshold=25 ./frcached.service");
    }

    fn has_its_documents(&self) {
        let page = |name| self.run(&format!("man -M root/usr/share/man {name}"));
        assert!(page("frcached").contains("--dram"));
        assert!(page("frcachectl-plan").contains("--add-tenant"));
        assert!(page("frcache-bench").contains("sim"));
        let completed = self.run(". root/usr/share/bash-completion/completions/frcachectl
                                  COMP_WORDS=(frcachectl doc) COMP_CWORD=1; _frcachectl frcachectl doc frcachectl; echo $COMPREPLY");
        assert_eq!(completed, "doctor\n");
        self.run("cd root; md5sum --quiet --check DEBIAN/md5sums; grep -q '^Depends: libc6' DEBIAN/control
                  for script in DEBIAN/{postinst,prerm,postrm}; do sh -n $script; done
                  ls usr/share/doc/frcache/{operating,configuration}.md $LIB/libfrcache.a");
    }

    fn has_a_sample_whose_every_line_works(&self) {
        let uncomment = r"sed -E 's/^#([a-z[])/\1/; /^operator_group/d' root/etc/frcache/frcache.toml > all.toml";
        let verdict = self.run(&format!("{uncomment}; frcached --check --config all.toml"));
        assert!(verdict.contains("1 configured tenant"), "{verdict}");
    }
}

#[test]
fn the_unpacked_package_is_whole_and_serves_reads() {
    let tools = [
        "dpkg-shlibdeps",
        "systemd-analyze",
        "man",
        "sqlite3",
        "pkg-config",
        "cc",
    ];
    if tools.iter().any(|name| tool(name).is_none()) {
        return;
    }
    let package = Unpacked::new();
    package.serves_reads();
    package.has_a_sound_unit();
    package.has_its_documents();
    package.has_a_sample_whose_every_line_works();
}
