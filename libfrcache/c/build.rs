//! Gives libfrcache.so its soname, and makes the build directory fit to link against.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

/// The number changes only when a program built against an older frcache.h would break.
const SONAME: &str = "libfrcache.so.0";

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=frcache.pc.in");
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,{SONAME}");

    // OUT_DIR is PROFILE/build/PACKAGE/out, and the libraries go into PROFILE.
    let out = directory("OUT_DIR");
    let libraries = out.ancestors().nth(3).unwrap_or(&out);
    match symlink("libfrcache.so", libraries.join(SONAME)) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }

    let include = directory("CARGO_MANIFEST_DIR").with_file_name("include");
    let description = fs::read_to_string("frcache.pc.in")?
        .replace("@PREFIX@", &quoted(libraries))
        .replace("@LIBDIR@", &quoted(libraries))
        .replace("@INCLUDEDIR@", &quoted(&include))
        .replace("@VERSION@", env!("CARGO_PKG_VERSION"));
    fs::write(libraries.join("frcache.pc"), description)
}

fn directory(variable: &str) -> PathBuf {
    env::var_os(variable).expect("Cargo sets it").into()
}

/// A path as pkg-config reads it.
fn quoted(path: &Path) -> String {
    path.display().to_string().replace(' ', "\\ ")
}
