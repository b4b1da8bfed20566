//! Booting the guest, and talking to it over its console.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::{fixtures, initramfs};

/// The size of each namespace.
pub const NAMESPACE_BYTES: u64 = 64 << 20;
/// Where namespace 4 has a sector that cannot be read.
pub const BAD_OFFSET: u64 = 2 << 20;
/// The controller's address in the guest.
pub const PCI_ADDRESS: &str = "0000:00:10.0";

/// For one command, on a loaded machine that emulates every instruction.
const PATIENCE: Duration = Duration::from_secs(240);

/// The guest's kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Linux {
    /// Debian 12's own.
    V6_1,
    /// Debian 13's, as built for 12.
    V6_12,
}

/// A running guest. It is killed when dropped, or when the thread that booted it ends.
pub struct Guest {
    qemu: Child,
    console: Receiver<String>,
    _disks: TempDir,
}

impl Guest {
    /// Boots with `files` at the paths that they have here, and `more` arguments for QEMU.
    /// `None` if the test is to be skipped.
    pub fn boot(linux: Linux, files: &[PathBuf], more: &[&str]) -> Option<Self> {
        let fixtures = fixtures()?;
        let system = fixtures.join(match linux {
            Linux::V6_1 => "linux-6.1",
            Linux::V6_12 => "linux-6.12",
        });
        let dir = tempfile::tempdir().unwrap();
        fs::write(
            dir.path().join("initramfs"),
            initramfs::build(&system, files),
        )
        .unwrap();

        let mut command = Command::new(fixtures.join("qemu"));
        command
            .current_dir(&dir)
            .arg("-kernel")
            .arg(system.join("kernel"));
        command.args("-machine q35 -cpu Westmere -m 1536 -initrd initramfs".split(' '));
        // With room for only one processor QEMU 7.2 leaves out the guest's memory barriers, and its
        // devices, which run on another thread, can then miss a doorbell.
        command.args("-accel tcg,thread=multi -smp 1,maxcpus=2".split(' '));
        command
            .args("-nodefaults -no-user-config -no-reboot -display none -serial stdio".split(' '));
        command.args([
            "-append",
            "console=ttyS0 quiet panic=-1 oops=panic no_timer_check mitigations=off intel_iommu=on",
        ]);
        command.args(more);
        // It takes 128 KiB at most, so that long requests have to be split.
        command.args(["-device", "nvme,id=nvme,addr=10.0,serial=frcache,mdts=5"]);
        for id in 1..=4 {
            File::create(dir.path().join(id.to_string()))
                .unwrap()
                .set_len(NAMESPACE_BYTES)
                .unwrap();
            command.args(namespace(id));
        }
        // SAFETY: one system call, which is safe between `fork` and `exec`.
        unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?)) };
        let (output, writer) = io::pipe().unwrap();
        command.stdout(writer.try_clone().unwrap()).stderr(writer);
        let qemu = command.stdin(Stdio::piped()).spawn().unwrap();
        drop(command);

        let (sender, console) = mpsc::channel();
        let lines = BufReader::new(output).split(b'\n').map_while(Result::ok);
        thread::spawn(move || {
            lines
                .map(|line| String::from_utf8_lossy(&line).into_owned())
                .for_each(|line| _ = sender.send(line));
        });
        let guest = Self {
            qemu,
            console,
            _disks: dir,
        };
        guest.await_status("booting");
        Some(guest)
    }

    /// Runs one line of shell, which must succeed, and returns what it printed.
    pub fn run(&mut self, line: &str) -> String {
        writeln!(self.qemu.stdin.as_mut().unwrap(), "{line}").unwrap();
        self.await_status(line)
    }

    /// Stops the machine dead. Its connections stay open, and nothing answers on them.
    pub fn freeze(&mut self) {
        let qemu = Pid::from_raw(self.qemu.id() as i32);
        kill(qemu, Signal::SIGSTOP).unwrap();
        waitpid(qemu, Some(WaitPidFlag::WUNTRACED)).unwrap();
    }

    /// Ends the machine at once, which closes its connections.
    pub fn kill(&mut self) {
        _ = self.qemu.kill();
        _ = self.qemu.wait();
    }

    fn await_status(&self, what: &str) -> String {
        let deadline = Instant::now() + PATIENCE;
        let mut output = String::new();
        loop {
            let line = self
                .console
                .recv_timeout(deadline.saturating_duration_since(Instant::now()));
            let line =
                line.unwrap_or_else(|error| panic!("the guest did not finish {what}: {error}"));
            if let Some(status) = line.strip_prefix("guest-status ") {
                assert_eq!(status.trim(), "0", "the guest failed at {what}");
                return output;
            }
            println!("guest: {line}");
            output += &(line + "\n");
        }
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.kill();
    }
}

fn namespace(id: u32) -> [String; 4] {
    let file = match id {
        4 => format!(
            "file.driver=blkdebug,file.image.filename={id},file.inject-error.0.event=read_aio,\
             file.inject-error.0.iotype=read,file.inject-error.0.sector={}",
            BAD_OFFSET / 512
        ),
        _ => format!("file.filename={id}"),
    };
    let format = match id {
        2 => ",logical_block_size=4096,physical_block_size=4096",
        3 => ",ms=8",
        _ => "",
    };
    [
        "-drive".into(),
        format!("if=none,id=disk{id},driver=raw,cache=unsafe,{file}"),
        "-device".into(),
        format!("nvme-ns,bus=nvme,nsid={id},drive=disk{id}{format}"),
    ]
}
