//! PostgreSQL under the preload library, with data checksums and more data than the cache holds.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use frcache_tests::eventually;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};

use super::stage::{Stage, output};

/// A cluster in the stage's folder `pg`, reached by a Unix socket there.
struct Cluster {
    programs: PathBuf,
    home: PathBuf,
    /// Who runs it, since it refuses root. That user is not trusted, and so takes the ring.
    user: Option<User>,
}

/// A running server, and its log.
struct Server(Child, PathBuf);

impl Cluster {
    fn new(stage: &Stage) -> Self {
        let versions = fs::read_dir("/usr/lib/postgresql").expect("postgresql is installed");
        let programs = versions.map(|version| version.unwrap().path().join("bin"));
        let home = stage.path("pg");
        fs::create_dir(&home).unwrap();
        let user =
            (Uid::effective().is_root()).then(|| User::from_name("nobody").unwrap().unwrap());
        if let Some(user) = &user {
            nix::unistd::chown(&home, Some(user.uid), Some(user.gid)).unwrap();
        }
        Self {
            programs: programs.max().unwrap(),
            home,
            user,
        }
    }

    /// Points `command` at this cluster, and at no other that the environment may name.
    fn aim(&self, mut command: Command, arguments: &str) -> Command {
        for (variable, _) in std::env::vars_os() {
            if variable.as_encoded_bytes().starts_with(b"PG") {
                command.env_remove(variable);
            }
        }
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
            .args(arguments.split_whitespace())
            .env("PGDATA", self.home.join("data"))
            .env("PGHOST", &self.home)
            .env("PGDATABASE", "postgres")
            .env("LC_ALL", "C");
        command
    }

    fn tool(&self, name: &str, arguments: &str) -> Command {
        self.aim(Command::new(self.programs.join(name)), arguments)
    }

    fn ask(&self, sql: &str) -> String {
        output(self.tool("psql", "-XAtc").arg(sql)).trim().into()
    }

    fn start(&self, stage: &Stage) -> Server {
        let settings =
            "--listen_addresses= --shared_buffers=1MB --fsync=off --log_checkpoints=off -k";
        let mut postgres = self.aim(stage.preloaded(self.programs.join("postgres")), settings);
        let log = stage.path("log");
        postgres
            .arg(&self.home)
            .stderr(fs::File::create(&log).unwrap());
        let mut server = Server(postgres.spawn().unwrap(), log);
        eventually("PostgreSQL is ready", || {
            assert_eq!(server.0.try_wait().unwrap(), None);
            std::thread::sleep(std::time::Duration::from_millis(50));
            self.tool("pg_isready", "-q").status().unwrap().success()
        });
        server
    }
}

impl Server {
    fn stop(&mut self, signal: Signal) {
        if let Ok(None) = self.0.try_wait() {
            let _ = kill(Pid::from_raw(self.0.id().cast_signed()), signal);
            let _ = self.0.wait();
        }
    }
}

impl Drop for Server {
    /// As a crash does: the next start has to replay the log.
    fn drop(&mut self) {
        self.stop(Signal::SIGQUIT);
        if std::thread::panicking() {
            eprintln!("{}", fs::read_to_string(&self.1).unwrap_or_default());
        }
    }
}

/// The four sums that pgbench's transactions keep equal, as a count of distinct values.
const SUMS: &str = "SELECT count(*) FROM (
    SELECT sum(abalance) FROM pgbench_accounts UNION SELECT sum(tbalance) FROM pgbench_tellers UNION
    SELECT sum(bbalance) FROM pgbench_branches UNION SELECT sum(delta) FROM pgbench_history) AS sums";

#[test]
fn postgresql_loses_no_transaction_and_stays_sound_when_the_daemon_is_killed_under_pgbench() {
    let mut stage = Stage::new("8M");
    let cluster = Cluster::new(&stage);
    output(&mut cluster.tool("initdb", "--data-checksums --no-sync --auth=trust"));
    let server = cluster.start(&stage);
    output(&mut cluster.tool("pgbench", "--initialize --quiet --scale=1"));
    cluster.ask("CHECKPOINT");

    let before = stage.hits();
    let mut pgbench = cluster.tool("pgbench", "--no-vacuum --client=3 --transactions=700");
    let mut run = pgbench.stdout(Stdio::piped()).spawn().unwrap();
    eventually("pgbench gets hits", || stage.hits() > before + 200);
    stage.daemon.kill();
    assert_eq!(run.try_wait().unwrap(), None, "pgbench ended too soon");
    stage.daemon.restart();
    let run = run.wait_with_output().unwrap();
    let report = String::from_utf8_lossy(&run.stdout);
    assert!(run.status.success(), "{report}");
    assert!(report.contains("processed: 2100/2100"), "{report}");
    stage.expect_hits(100, "a query", || assert_eq!(cluster.ask(SUMS), "1"));

    cluster.ask("VACUUM FULL pgbench_history");
    drop(server);
    let mut server = cluster.start(&stage);
    assert_eq!(cluster.ask("SELECT count(*) FROM pgbench_history"), "2100");
    assert_eq!(cluster.ask(SUMS), "1");
    let thorough = "--install-missing --heapallindexed --parent-check";
    assert_eq!(output(&mut cluster.tool("pg_amcheck", thorough)), "");
    server.stop(Signal::SIGINT);
    let checksums = output(&mut cluster.tool("pg_checksums", "--check"));
    assert!(checksums.contains("Bad checksums:  0"), "{checksums}");
}
