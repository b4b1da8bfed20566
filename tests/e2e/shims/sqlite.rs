//! The SQLite extension, in Debian's shell and Python, beside a SQLite without it.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::thread;
use std::time::Duration;

use frcache_tests::artefact;

use super::stage::{Stage, output};

const ACCOUNTS: u64 = 2000;
const TOTAL: &str = "SELECT sum(balance) FROM account;";
const MODES: [&str; 2] = ["delete", "wal"];

/// Longer than frcache waits before it caches a file that was changed around it.
const SETTLE: Duration = Duration::from_millis(40);

/// A `sqlite3` shell on bank.db, which keeps next to no pages of its own.
struct Shell {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl Shell {
    fn plain(stage: &Stage) -> Self {
        Self::start(stage.command("sqlite3"), ".open bank.db")
    }

    fn cached(stage: &Stage) -> Self {
        Self::extended(stage.command("sqlite3"))
    }

    fn extended(command: Command) -> Self {
        let extension = artefact("libfrcache_sqlite.so").with_extension("");
        let open = format!(
            ".load '{}'\n.open file:bank.db?vfs=frcache",
            extension.display()
        );
        Self::start(command, &open)
    }

    fn start(mut command: Command, open: &str) -> Self {
        command.args(["-bail", "-batch", "-init", "/dev/null"]);
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = piped.spawn().expect("sqlite3 is installed");
        let answers = BufReader::new(process.stdout.take().unwrap());
        let mut shell = Self { process, answers };
        shell.ask(&format!(
            "{open}\n.timeout 60000\nPRAGMA cache_size = 5; PRAGMA synchronous = off;"
        ));
        shell
    }

    #[track_caller]
    fn ask(&mut self, sql: &str) -> String {
        writeln!(self.process.stdin.as_ref().unwrap(), "{sql}\n.print END").unwrap();
        let mut answer = String::new();
        while !answer.ends_with("END\n") {
            let read = self.answers.read_line(&mut answer).unwrap();
            assert!(read > 0, "sqlite3 ended at: {sql}");
        }
        answer.trim_end_matches("END\n").trim().into()
    }

    /// Reads the table until frcache has as much of it as fits.
    fn warm(&mut self) {
        self.ask(TOTAL);
        thread::sleep(SETTLE);
        self.ask(TOTAL);
    }
}

impl Drop for Shell {
    /// Kills it, which leaves whatever it was doing half done.
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Makes bank.db, of about 2 MiB, with nothing in any account.
fn bank(dram: &str, mode: &str) -> Stage {
    let stage = Stage::new(dram);
    output(stage.command("sqlite3").arg("bank.db").arg(format!(
        "CREATE TABLE account(id INTEGER PRIMARY KEY, balance, moves, padding);
         INSERT INTO account SELECT value, 0, 0, randomblob(990) FROM generate_series(1, {ACCOUNTS});
         PRAGMA journal_mode = {mode};"
    )));
    stage
}

/// Moves money between accounts, and audits the bank as it goes.
fn transfer(mut shell: Shell, seed: u64, transfers: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    shell.ask("PRAGMA wal_autocheckpoint = 12;");
    for number in 1..=transfers {
        let [from, to] = [(); 2].map(|()| random.u64(1..=ACCOUNTS));
        let amount = random.u32(1..1000);
        shell.ask(&format!(
            "BEGIN IMMEDIATE;
             UPDATE account SET balance = balance - {amount}, moves = moves + 1 WHERE id = {from};
             UPDATE account SET balance = balance + {amount}, moves = moves + 1 WHERE id = {to};
             COMMIT;"
        ));
        if number % 8 == 0 {
            assert_eq!(shell.ask(TOTAL), "0", "seed {seed}, transfer {number}");
            // Without pauses the file would never be still for long enough to be cached.
            thread::sleep(SETTLE * random.u32(0..4));
        }
        if number == transfers / 2 {
            shell.ask("VACUUM;");
        }
    }
}

fn transfers_keep_the_total(mode: &str) {
    const TRANSFERS: u64 = 120;
    let stage = bank("1M", mode);
    let shells = [
        Shell::cached(&stage),
        Shell::cached(&stage),
        Shell::start(stage.preloaded("sqlite3"), ".open bank.db"),
        Shell::plain(&stage),
    ];
    let moves = 2 * TRANSFERS * shells.len() as u64;
    thread::scope(|scope| {
        for (seed, shell) in (0..).zip(shells) {
            scope.spawn(move || transfer(shell, seed, TRANSFERS));
        }
    });
    for mut shell in [Shell::cached(&stage), Shell::plain(&stage)] {
        let audit = "SELECT sum(balance), sum(moves) FROM account; PRAGMA integrity_check;";
        assert_eq!(shell.ask(audit), format!("0|{moves}\nok"));
    }
    assert!(stage.hits() > 100);
}

#[test]
fn transfers_from_several_processes_keep_the_total_with_a_rollback_journal() {
    transfers_keep_the_total("delete");
}

#[test]
fn transfers_from_several_processes_keep_the_total_in_wal_mode() {
    transfers_keep_the_total("wal");
}

#[test]
fn a_plain_sqlites_commit_or_checkpoint_is_seen_by_the_very_next_transaction() {
    for mode in MODES {
        let stage = bank("8M", mode);
        let mut plain = Shell::plain(&stage);
        let mut readers = [
            Shell::cached(&stage),
            Shell::start(stage.preloaded("sqlite3"), ".open bank.db"),
            Shell::extended(stage.preloaded("sqlite3")),
        ];
        for round in 0..6 {
            let reader = &mut readers[round % 3];
            reader.ask("UPDATE account SET moves = moves + 1 WHERE id = 1; PRAGMA wal_checkpoint;");
            stage.expect_hits(400, mode, || {
                assert_eq!(reader.ask(TOTAL), round.to_string())
            });
            plain.ask("UPDATE account SET balance = balance + 1 WHERE id = 999;");
            plain.ask("PRAGMA wal_checkpoint;");
            assert_eq!(reader.ask(TOTAL), (round + 1).to_string(), "{mode}");
        }
    }
}

#[test]
fn a_snapshot_holds_while_a_plain_sqlite_commits_and_checkpoints() {
    let stage = bank("8M", "wal");
    let (mut plain, mut reader) = (Shell::plain(&stage), Shell::cached(&stage));
    reader.warm();
    plain.ask("UPDATE account SET balance = 1;");
    assert_eq!(reader.ask(&format!("BEGIN; {TOTAL}")), "2000");
    plain.ask("UPDATE account SET balance = 2; PRAGMA wal_checkpoint;");
    assert_eq!(reader.ask(TOTAL), "2000");
    reader.ask("COMMIT;");
    plain.ask("PRAGMA wal_checkpoint(truncate);");
    assert_eq!(reader.ask(TOTAL), "4000");
}

#[test]
fn a_hot_journal_is_rolled_back_whichever_side_dies_and_whichever_recovers() {
    let stage = bank("8M", "delete");
    let mut reader = Shell::cached(&stage);
    let sides = [Shell::plain, Shell::cached];
    for (dying, recovering) in sides.into_iter().flat_map(|a| sides.map(|b| (a, b))) {
        reader.warm();
        // The pages spill into the file, and from the extension into the cache too.
        dying(&stage).ask("BEGIN; UPDATE account SET balance = 5;");
        assert!(stage.path("bank.db-journal").exists());
        assert_eq!(recovering(&stage).ask(TOTAL), "0");
        assert!(!stage.path("bank.db-journal").exists());
        assert_eq!(reader.ask(TOTAL), "0");
    }
    assert!(stage.hits() > 400);
}

#[test]
fn vacuum_page_sizes_chunks_and_mmap_size_leave_reads_right_and_cached() {
    let stage = bank("8M", "delete");
    let (mut writer, mut reader) = (Shell::cached(&stage), Shell::cached(&stage));
    assert_eq!(
        reader.ask("PRAGMA mmap_size = 100000000;\n.vfsname"),
        "0\nfrcache/unix"
    );
    let changes = [
        "PRAGMA page_size = 512; VACUUM;",
        "DELETE FROM account WHERE id > 1500; PRAGMA page_size = 65536; VACUUM;",
        ".filectrl chunk_size 1000000\nUPDATE account SET padding = randomblob(2000);",
        "VACUUM INTO 'copy.db';",
    ];
    for (round, change) in (1..).zip(changes) {
        writer.ask(&format!(
            "{change}\nUPDATE account SET balance = {round} WHERE id = 7;"
        ));
        stage.expect_hits(100, change, || {
            assert_eq!(reader.ask(TOTAL), round.to_string())
        });
        assert_eq!(reader.ask("PRAGMA integrity_check;"), "ok");
    }
}

#[test]
fn opening_and_closing_a_second_connection_keeps_the_first_ones_lock() {
    let stage = bank("8M", "delete");
    let mut holder = Shell::cached(&stage);
    holder.ask("BEGIN IMMEDIATE; UPDATE account SET balance = 1 WHERE id = 1;");
    let second = ".connection 1\n.open file:bank.db?vfs=frcache";
    let closed = ".connection 0\n.connection close 1";
    assert_eq!(holder.ask(&format!("{second}\n{TOTAL}\n{closed}")), "0");
    let mut rival = stage.command("sqlite3");
    let refusal = rival.args(["bank.db", "BEGIN IMMEDIATE"]).output().unwrap();
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("database is locked"));
}

#[test]
fn a_database_works_on_when_the_daemon_dies_and_is_cached_when_it_returns() {
    let mut stage = bank("8M", "wal");
    let mut shell = Shell::cached(&stage);
    shell.warm();
    stage.daemon.kill();
    shell.ask("UPDATE account SET balance = 1; PRAGMA wal_checkpoint(truncate);");
    assert_eq!(shell.ask(TOTAL), "2000");
    stage.daemon.restart();
    stage.expect_hits(400, "a scan", || assert_eq!(shell.ask(TOTAL), "2000"));
}

#[test]
fn the_extension_loads_into_python() {
    let stage = bank("8M", "wal");
    let script = "import sqlite3, sys
loader = sqlite3.connect(':memory:')
loader.enable_load_extension(True)
loader.load_extension(sys.argv[1])
loader.close()
db = sqlite3.connect('file:bank.db?vfs=frcache', uri=True, isolation_level=None)
db.execute('PRAGMA cache_size = 5')
db.execute('UPDATE account SET balance = 3')
db.execute('PRAGMA wal_checkpoint(truncate)')
print(*db.execute('SELECT sum(balance) FROM account').fetchone())";
    // Debian's own: others are often built without extensions.
    let mut python = stage.command("/usr/bin/python3");
    python
        .args(["-c", script])
        .arg(artefact("libfrcache_sqlite.so"));
    stage.expect_hits(400, "Python", || assert_eq!(output(&mut python), "6000\n"));
}
