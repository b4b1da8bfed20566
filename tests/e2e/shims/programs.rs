//! fio and RocksDB under the preload library, with more data than the cache holds.

use super::stage::{Stage, output};

#[test]
fn fio_verifies_its_random_reads_and_writes() {
    let stage = Stage::new("4M");
    for (engine, shape) in [
        ("psync", "--bs=4k"),
        ("psync", "--direct=1"),
        ("sync", "--bsrange=512-24k"),
        ("pvsync2", "--thread"),
    ] {
        let before = stage.hits();
        let mut fio = stage.preloaded("fio");
        fio.args([
            "--name=job",
            "--rw=randrw",
            "--verify=crc32c",
            "--verify_fatal=1",
        ])
        .args([
            "--verify_backlog=64",
            "--size=4M",
            "--numjobs=2",
            "--loops=2",
        ])
        .args([
            "--output-format=json",
            &format!("--ioengine={engine}"),
            shape,
        ]);
        let report: serde_json::Value = serde_json::from_str(&output(&mut fio)).unwrap();
        let jobs = report["jobs"].as_array().unwrap();
        assert!(jobs.len() == 2 && jobs.iter().all(|job| job["error"] == 0));
        assert!(stage.hits() > before + 500, "{engine} {shape}");
    }
}

#[test]
fn rocksdb_fills_compacts_and_reads_with_no_checksum_error() {
    let stage = Stage::new("4M");
    let mut db_bench = stage.preloaded("db_bench");
    db_bench
        .arg("--benchmarks=fillseq,overwrite,readwhilewriting,compact,readrandom,readseq")
        .args([
            "--db=db",
            "--num=30000",
            "--reads=6000",
            "--value_size=400",
            "--seed=1",
        ])
        .args([
            "--compression_type=none",
            "--verify_checksum",
            "--cache_size=65536",
        ])
        .args([
            "--write_buffer_size=1048576",
            "--target_file_size_base=1048576",
        ]);
    let report = output(&mut db_bench);
    assert_eq!(
        report.matches("(6000 of 6000 found)").count(),
        2,
        "{report}"
    );
    assert!(stage.hits() > 1000);

    // Compaction wrote what it had read through the cache, so the files are checked without it.
    let count =
        |mut ldb: std::process::Command| output(ldb.args(["--db=db", "dump", "--count_only"]));
    let plain = count(stage.command("ldb"));
    assert!(plain.contains("Keys in range: 30000"), "{plain}");
    assert_eq!(count(stage.preloaded("ldb")), plain);
}
