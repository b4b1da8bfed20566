//! The operator's words for a device, checked without touching it.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use frcache_spdk::TransportId;

use crate::Error;

/// A way to reach a device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Engine {
    /// The one that suits the target.
    #[default]
    Auto,
    /// io_uring with `O_DIRECT`, on a file or a block device.
    Uring,
    /// io_uring NVMe passthrough, on `/dev/ngXnY`.
    Passthrough,
    /// SPDK's user-space NVMe driver.
    Spdk,
    /// `pread` and `pwrite` on helper threads, where io_uring is not allowed.
    Sync,
}

impl Engine {
    const ALL: [Self; 5] = [
        Self::Auto,
        Self::Uring,
        Self::Passthrough,
        Self::Spdk,
        Self::Sync,
    ];

    /// The name in flags, configuration and status.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Uring => "uring",
            Self::Passthrough => "passthrough",
            Self::Spdk => "spdk",
            Self::Sync => "sync",
        }
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Engine {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let name = text.trim().to_ascii_lowercase();
        let name = name.trim_start_matches("io_").trim_start_matches("io-");
        Self::ALL
            .into_iter()
            .find(|engine| engine.name() == name)
            .ok_or_else(|| {
                let known = Self::ALL.map(Self::name).join(", ");
                Error::new(
                    format!("engine {text:?}"),
                    format!("unknown; choose one of {known}"),
                )
            })
    }
}

/// What the operator may say about a device besides its name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// `--flash-engine`.
    pub engine: Engine,
    /// `--spdk-library`: SPDK's and DPDK's shared libraries, or the directories that hold them.
    pub spdk_libraries: Vec<PathBuf>,
}

/// A device by name: a path, or an SPDK transport id such as `trtype:PCIe traddr:0000:04:00.0`.
#[derive(Clone, Debug)]
pub struct Target {
    pub(crate) name: String,
    pub(crate) options: Options,
    /// `None` for a path.
    pub(crate) transport_id: Option<TransportId>,
}

impl Target {
    /// Checks the value of `--flash` against the options. Opens nothing.
    pub fn parse(flash: &str, options: Options) -> Result<Self, Error> {
        if flash.trim().is_empty() {
            return Err(Error::new("\"\"", "give a path or an SPDK transport id"));
        }
        let refuse = |problem: &str| Err(Error::new(flash, problem));
        let transport_id = match (TransportId::is_meant_by(flash), options.engine) {
            (true, Engine::Auto | Engine::Spdk) => {
                Some(flash.parse().map_err(|e| Error::new(flash, e))?)
            }
            (true, other) => {
                return refuse(&format!(
                    "the {other} engine needs a path, not a transport id"
                ));
            }
            (false, Engine::Spdk) => {
                return refuse(
                    "the spdk engine needs a transport id, such as \"trtype:PCIe traddr:0000:04:00.0\"",
                );
            }
            (false, _) => None,
        };
        if transport_id.is_some() && options.spdk_libraries.is_empty() {
            return refuse("name SPDK's shared libraries with --spdk-library");
        }
        Ok(Self {
            name: flash.to_owned(),
            options,
            transport_id,
        })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
