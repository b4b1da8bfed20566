//! PostgreSQL's rows: one cluster, whose server is started anew for each turn.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Uid, User};

use super::stage::{Side, Stage};
use super::{Subject, program};

/// What one unit of pgbench's scale takes, with its index.
const SCALE_BYTES: u64 = 15 << 20;

pub struct Postgres {
    /// The name of one of pgbench's own scripts.
    script: &'static str,
    programs: PathBuf,
    /// Holds the socket, and the cluster in `data`.
    home: PathBuf,
    /// Who runs the server, which refuses root.
    user: Option<User>,
}

/// The folder of the newest PostgreSQL in Debian's layout, or else none, for a search of `PATH`.
fn programs() -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let folders = versions.map(|version| version.path().join("bin"));
    let servers = folders.filter(|folder| folder.join("postgres").exists());
    servers.max().unwrap_or_default()
}

impl Postgres {
    pub fn new(stage: &Stage, script: &'static str) -> Result<Self> {
        let home = stage.scratch.path().join("pg");
        fs::create_dir(&home)?;
        let mut user = None;
        if Uid::effective().is_root() {
            let nobody = User::from_name("nobody")?.context("there is no user `nobody`")?;
            nix::unistd::chown(&home, Some(nobody.uid), Some(nobody.gid))?;
            user = Some(nobody);
        }
        let this = Self {
            script,
            programs: programs(),
            home,
            user,
        };
        program::output(this.command("initdb").args(["--no-sync", "--auth=trust"]))?;
        let scale = format!("--scale={}", stage.bytes / SCALE_BYTES);
        this.pgbench(stage, Side::PageCache, &["--initialize", "--quiet", &scale])?;
        Ok(this)
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(self.programs.join(name));
        for (variable, _) in std::env::vars_os() {
            if variable.as_encoded_bytes().starts_with(b"PG") {
                command.env_remove(variable);
            }
        }
        command
            .current_dir(&self.home)
            .env("PGDATA", self.home.join("data"))
            .env("PGHOST", &self.home)
            .env("PGDATABASE", "postgres");
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }

    /// The tables and indexes. The write-ahead log is not read back, so it is not cached.
    fn tables(&self) -> PathBuf {
        self.home.join("data/base")
    }

    /// Starts the server, runs pgbench against it, and stops it.
    fn pgbench(&self, stage: &Stage, side: Side, arguments: &[&str]) -> Result<String> {
        let mut postgres = self.command("postgres");
        postgres.arg("-k").arg(&self.home);
        postgres.args([
            "--listen_addresses=",
            "--shared_buffers=16MB",
            "--autovacuum=off",
        ]);
        let server = program::start(stage.put_on(side, &self.tables(), &mut postgres))?;
        let deadline = Instant::now() + Duration::from_secs(60);
        while !self.command("pg_isready").output()?.status.success() {
            if server.child().try_wait()?.is_some() {
                return server.finish();
            }
            ensure!(
                Instant::now() < deadline,
                "PostgreSQL did not start in 60 s"
            );
            std::thread::sleep(Duration::from_millis(20));
        }
        let report = program::output(self.command("pgbench").args(arguments))?;
        kill(server.child().pid(), Signal::SIGINT)?;
        server.finish()?;
        Ok(report)
    }
}

impl Subject for Postgres {
    fn ready(&self, stage: &Stage, side: Side) -> Result<()> {
        stage.warm(side, &self.tables())
    }

    fn turn(&self, stage: &Stage, side: Side) -> Result<f64> {
        let time = format!("--time={}", stage.whole_seconds());
        let script = format!("--builtin={}", self.script);
        let arguments = [
            "--no-vacuum",
            "--protocol=prepared",
            "--client=2",
            &time,
            &script,
        ];
        program::number_before(&self.pgbench(stage, side, &arguments)?, "(without initial")
    }
}
