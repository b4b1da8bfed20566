//! A real daemon on a scratch socket, for the length of one measurement.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use frcache::{Builder, Client};
use frcache_operator::{Operator, Status, TenantStatus};
use nix::unistd::Pid;

use crate::cleanup::{self, Child};
use crate::measure::cpu;
use crate::scratch::Scratch;

/// The hidden first argument that makes `frcache-bench` run as `frcached`.
pub(crate) const SUBCOMMAND: &str = "frcached";

/// Names a `frcached` to measure instead of the one that is linked in.
const PROGRAM_VARIABLE: &str = "FRCACHE_DAEMON";

/// Long enough to fault in a very large cache.
const START_PATIENCE: Duration = Duration::from_secs(120);

const MAX_SOCKET_PATH_BYTES: usize = 100;

/// A running `frcached`, which is stopped when this is dropped, or at a signal.
#[derive(Debug)]
pub struct Daemon {
    operator: Operator,
    child: Child,
    socket: PathBuf,
    log: PathBuf,
    /// Holds the socket, when the scratch folder's path is too long for one.
    _short_folder: Option<Scratch>,
}

/// The command that runs `frcached`: this very program, so that it is always there and never stale.
pub fn command() -> Result<Command> {
    if let Some(program) = std::env::var_os(PROGRAM_VARIABLE).filter(|name| !name.is_empty()) {
        return Ok(Command::new(program));
    }
    let mut command = Command::new(std::env::current_exe()?);
    command.arg(SUBCOMMAND);
    Ok(command)
}

impl Daemon {
    /// Starts a daemon with these flags, and waits until it answers.
    pub fn start(
        scratch: &Scratch,
        args: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> Result<Self> {
        static STARTED: AtomicU32 = AtomicU32::new(0);
        let name = format!("daemon-{}", STARTED.fetch_add(1, Ordering::Relaxed));
        let socket_in = |folder: &Scratch| folder.path().join(format!("{name}.sock"));
        let too_long = socket_in(scratch).as_os_str().len() > MAX_SOCKET_PATH_BYTES;
        let short_folder = too_long
            .then(|| Scratch::new(Some(Path::new("/tmp"))))
            .transpose()?;
        let socket = socket_in(short_folder.as_ref().unwrap_or(scratch));
        let log = scratch.path().join(format!("{name}.log"));

        let mut command = command()?;
        command.arg("--socket").arg(&socket).args(args);
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(&log)?);
        let child = {
            let _everywhere = cpu::unpin()?;
            cleanup::spawn(&mut command)?
        };
        let deadline = Instant::now() + START_PATIENCE;
        loop {
            let answered =
                Operator::connect(&socket).and_then(|operator| operator.status().map(|_| operator));
            match (answered, child.try_wait()?) {
                (Ok(operator), _) => {
                    return Ok(Self {
                        operator,
                        child,
                        socket,
                        log,
                        _short_folder: short_folder,
                    });
                }
                (Err(_), Some(status)) => {
                    bail!("the daemon did not start ({status}): {}", last_line(&log))
                }
                (Err(error), None) if Instant::now() > deadline => bail!(error),
                (Err(_), None) => std::thread::sleep(Duration::from_millis(5)),
            }
        }
    }

    /// Where it listens.
    pub fn socket(&self) -> &Path {
        &self.socket
    }

    /// Its process.
    pub fn pid(&self) -> Pid {
        self.child.pid()
    }

    /// A connection for operator requests.
    pub fn operator(&self) -> &Operator {
        &self.operator
    }

    /// Its status now.
    pub fn status(&self) -> Result<Status> {
        (self.operator.status())
            .with_context(|| format!("the daemon last said `{}`", last_line(&self.log)))
    }

    /// The status of the tenant called `name`.
    pub fn tenant(&self, name: &str) -> Result<TenantStatus> {
        let found = self
            .status()?
            .tenants
            .into_iter()
            .find(|tenant| tenant.name == name);
        found.with_context(|| format!("the daemon has no tenant `{name}`"))
    }

    /// Connects as `tenant`, with the options that `configure` sets. Unlike the library, it fails
    /// when it cannot: a measurement must not go to the file unnoticed.
    pub fn connect(
        &self,
        tenant: &str,
        configure: impl FnOnce(Builder) -> Builder,
    ) -> Result<Client> {
        let client = configure(Client::builder().socket(&self.socket).tenant(tenant)).connect();
        ensure!(
            client.is_connected(),
            "cannot connect as `{tenant}`: {}",
            client.last_error().unwrap_or_default()
        );
        Ok(client)
    }

    /// Connects as `tenant` so that the status counts exactly its reads, as soon as each returns:
    /// by the ring alone, and with no read-ahead.
    pub fn connect_counted(&self, tenant: &str) -> Result<Client> {
        self.connect(tenant, |client| client.direct(false).read_ahead(false))
    }
}

fn last_line(log: &Path) -> String {
    let text = std::fs::read_to_string(log).unwrap_or_default();
    text.lines()
        .rfind(|line| !line.trim().is_empty())
        .unwrap_or("nothing")
        .trim()
        .into()
}

/// The flags of the subcommands that measure a daemon.
#[derive(Clone, Debug, clap::Args)]
pub struct Site {
    /// Make the scratch files in this folder [default: the first with O_DIRECT of $TMPDIR, /var/tmp and the current one]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,

    /// Pass a setting to the daemon, such as spin=1ms
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<OsString>,
}

/// A scratch folder, and the settings of the daemons that run in it.
#[derive(Debug)]
pub struct Lab {
    /// Where the files go.
    pub scratch: Scratch,
    settings: Vec<OsString>,
}

impl Site {
    /// Makes the scratch folder, and has the daemon check the settings.
    pub fn open(&self) -> Result<Lab> {
        let settings: Vec<OsString> = (self.set.iter())
            .flat_map(|pair| ["--set".into(), pair.clone()])
            .collect();
        if !settings.is_empty() {
            let checked = command()?
                .arg("--check")
                .args(&settings)
                .output()
                .context("cannot start the daemon")?;
            ensure!(
                checked.status.success(),
                "{}",
                String::from_utf8_lossy(&checked.stderr).trim()
            );
        }
        Ok(Lab {
            scratch: Scratch::new(self.scratch.as_deref())?,
            settings,
        })
    }
}

impl Lab {
    /// Starts a daemon with a cache of `dram_bytes`, and with `args`.
    pub fn daemon(&self, dram_bytes: u64, args: &[&str]) -> Result<Daemon> {
        let dram = dram_bytes.to_string();
        let args = ["--dram", &dram]
            .into_iter()
            .chain(args.iter().copied())
            .map(OsStr::new);
        Daemon::start(
            &self.scratch,
            args.chain(self.settings.iter().map(OsString::as_os_str)),
        )
    }
}
