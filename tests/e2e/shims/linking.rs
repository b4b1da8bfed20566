//! libfrcache for those who link it: the C interface, its packaging and the examples.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use frcache_tests::artefact;

use super::stage::{Stage, output, source};

const HEADER: &str = include_str!("../../../libfrcache/include/frcache.h");

fn libraries() -> PathBuf {
    artefact("libfrcache.so").parent().unwrap().into()
}

/// What pkg-config says of the library in the build directory.
fn pkg_config(stage: &Stage, question: &str) -> Vec<String> {
    let mut command = stage.command("pkg-config");
    command.env("PKG_CONFIG_PATH", libraries());
    let answer = output(command.args(question.split(' ')).arg("frcache"));
    answer.split_whitespace().map(Into::into).collect()
}

fn exports(stage: &Stage, library: &str) -> BTreeSet<String> {
    let mut nm = stage.command("nm");
    let symbols = output(
        nm.args(["-D", "--defined-only", "-j"])
            .arg(artefact(library)),
    );
    symbols.lines().map(Into::into).collect()
}

#[test]
fn every_c_function_works_and_fails_as_its_header_says_with_a_daemon_and_without() {
    let stage = Stage::new("4M");
    let flags = pkg_config(&stage, "--cflags --libs");
    let program = stage.compile("tests/programs/interface.c", flags);
    let run = || {
        let mut command = stage.command(&program);
        command.env("LD_LIBRARY_PATH", libraries());
        command
    };
    output(run().arg("cached"));
    assert!(stage.hits() > 0);
    fs::remove_file(stage.path("file")).unwrap();
    output(run().arg("alone").env("FRCACHE_SOCKET", "absent.sock"));
}

#[test]
fn the_library_exports_what_the_header_declares_and_the_shims_export_none_of_it() {
    let stage = Stage::new("1M");
    let declared: BTreeSet<String> = (HEADER.lines())
        .filter(|line| line.starts_with(char::is_alphabetic))
        .filter_map(|line| line.split_once('(')?.0.rsplit([' ', '*']).next())
        .map(Into::into)
        .collect();
    assert!(declared.contains("frcache_pread"));
    assert_eq!(exports(&stage, "libfrcache.so"), declared);
    assert!(exports(&stage, "libfrcache_preload.so").is_disjoint(&declared));
    assert_eq!(
        exports(&stage, "libfrcache_sqlite.so"),
        ["sqlite3_extension_init".into()].into()
    );
    let calls = fs::read_to_string(source("tests/programs/interface.c")).unwrap();
    for function in declared {
        assert!(calls.contains(&function), "nothing calls {function}");
    }
}

#[test]
fn the_header_compiles_alone_as_c99_and_as_cpp() {
    let stage = Stage::new("1M");
    for (compiler, language) in [
        ("cc", ["-xc", "-std=c99"]),
        ("c++", ["-xc++", "-std=c++11"]),
    ] {
        let mut command = stage.command(compiler);
        command
            .args(language)
            .args(["-fsyntax-only", "-pedantic", "-Wall", "-Werror"]);
        output(command.arg(source("libfrcache/include/frcache.h")));
    }
}

/// Runs an example, which writes 32 pages and makes 33 reads of them.
fn check_example(stage: &Stage, example: &mut Command) {
    example.arg("pages");
    stage.expect_hits(33, "the example", || {
        let printed = output(example);
        let expected = "page 7 begins with 7\n32 of 32 pages intact\n";
        assert!(printed.starts_with(expected), "{printed}");
        fs::remove_file(stage.path("pages")).unwrap();
    });
}

#[test]
fn the_c_example_links_by_soname_and_statically_and_reads_back_its_writes_as_hits() {
    let stage = Stage::new("4M");
    let example = "libfrcache/examples/pages.c";
    let shared = stage.compile(example, pkg_config(&stage, "--cflags --libs"));
    let needs = output(stage.command("readelf").arg("-d").arg(&shared));
    assert!(needs.contains("[libfrcache.so.0]"), "{needs}");
    check_example(
        &stage,
        stage.command(shared).env("LD_LIBRARY_PATH", libraries()),
    );

    let flags = pkg_config(&stage, "--static --cflags --libs").into_iter();
    let flags = flags.map(|flag| flag.replace("-lfrcache", "-l:libfrcache.a"));
    let alone = stage.compile(example, flags.collect());
    check_example(&stage, stage.command(alone).env_remove("LD_LIBRARY_PATH"));
}

#[test]
fn the_rust_example_reads_back_its_writes_as_hits() {
    let example = libraries().join("examples/pages");
    if env::var_os("FRCACHE_BUILT").is_none() || !example.exists() {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--package", "frcache", "--example", "pages"]);
        output(cargo.args(libraries().ends_with("release").then_some("--release")));
    }
    let stage = Stage::new("4M");
    check_example(&stage, &mut stage.command(example));
}
