//! The command line's settings, and the loading of all three layers.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::check::Conflict;
use super::document::{self, Document, Entry};
use super::keys::{MAX_WORKERS, canonical};
use super::values::folded;
use super::{Config, ConfigError, TenantConfig};

/// The settings that can be given as flags. Each overrides the file's.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Flags {
    /// Read settings from this TOML file
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Listen here [default: $FRCACHE_SOCKET, else /run/frcache/frcache.sock for root and a socket of one's own for others]
    #[arg(long, value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// The size of the cache, such as 512M, 4GiB or 25% [default: an eighth of memory, up to 1GiB for root and 256MiB for others]
    #[arg(long, value_name = "SIZE")]
    pub dram: Option<String>,
    /// The unit of caching, a power of two from 4K to 1M [default: 4K]
    #[arg(long, value_name = "SIZE")]
    pub block_size: Option<String>,
    /// How many pinned threads serve reads, from 1 to 16 [default: 1]
    #[arg(long, value_name = "N")]
    pub workers: Option<String>,
    /// How tenants share the cache: fairride, max-min, isolated, global, opus, object-sharing or elastic [default: fairride]
    #[arg(long, value_name = "NAME")]
    pub sharing: Option<String>,
    /// Which of its blocks a tenant gives up first: lru, lfu, slru, s3-fifo, life or lfu-f
    #[arg(long, value_name = "NAME")]
    pub replacement: Option<String>,
    /// Keep a second tier in this file, block device, NVMe namespace or SPDK transport id
    #[arg(long, value_name = "PATH")]
    pub flash: Option<String>,
    /// How much of the flash to use
    #[arg(long, value_name = "SIZE")]
    pub flash_size: Option<String>,
    /// How to reach the flash: auto, uring, passthrough, spdk or sync [default: auto]
    #[arg(long, value_name = "NAME")]
    pub flash_engine: Option<String>,
    /// Start with an empty flash tier, overwriting whatever the path holds
    #[arg(long)]
    pub flash_format: bool,
    /// A shared object of SPDK or DPDK to load, or a directory of them; repeat for each
    #[arg(long, value_name = "PATH")]
    pub spdk_library: Vec<PathBuf>,
    /// Set any key of the configuration file, such as grace=5m or knobs.sigma=0.5
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
}

/// Settings on their way to a [`Config`], with where each one came from.
struct Loader {
    config: Config,
    /// By tenant and key: `FILE:LINE: KEY` or `--FLAG`.
    origins: HashMap<(Option<usize>, String), String>,
}

impl Flags {
    /// The defaults, overridden by the file and then by the flags.
    pub fn load(&self) -> Result<Config, ConfigError> {
        let config = Config {
            flags: self.clone(),
            ..Config::default()
        };
        let origins = HashMap::new();
        let mut loader = Loader { config, origins };
        if let Some(path) = &self.config {
            loader.file(path).map_err(ConfigError)?;
        }
        loader.flags(self).map_err(ConfigError)?;
        loader.finish().map_err(ConfigError)
    }
}

impl Loader {
    fn file(&mut self, path: &Path) -> Result<(), String> {
        let file = path.display();
        let text = document::read(path).map_err(|why| format!("{file}: {why}"))?;
        let at = |line: usize, what: &str| format!("{file}:{line}: {what}");
        let document = Document::parse(&text).map_err(|(line, why)| at(line, &why))?;

        for Entry { line, key, text } in document.general {
            let key = canonical(&key).map_err(|why| at(line, &why))?;
            self.config.set(&key, &text).map_err(|why| at(line, &why))?;
            self.note_once(None, &key, at(line, &key))?;
        }
        for (index, section) in document.tenants.into_iter().enumerate() {
            let mut tenant = TenantConfig::named("");
            for Entry { line, key, text } in section.entries {
                tenant.set(&key, &text).map_err(|why| at(line, &why))?;
                let key = folded(&key);
                self.note_once(Some(index), &key, at(line, &key))?;
            }
            let name = self.origins.entry((Some(index), "name".into()));
            name.or_insert_with(|| at(section.line, "name"));
            self.config.tenants.push(tenant);
        }
        Ok(())
    }

    /// TOML refuses a repeated key, but not one repeated in another spelling.
    fn note_once(&mut self, tenant: Option<usize>, key: &str, at: String) -> Result<(), String> {
        match self.origins.insert((tenant, key.into()), at.clone()) {
            Some(_) => Err(format!("{at}: it is set twice")),
            None => Ok(()),
        }
    }

    fn flags(&mut self, flags: &Flags) -> Result<(), String> {
        for pair in &flags.set {
            let split = pair.split_once('=');
            let (key, text) = split.ok_or_else(|| format!("--set: {pair:?} is not KEY=VALUE"))?;
            let key = canonical(key).map_err(|why| format!("--set: {why}"))?;
            self.flag(format!("--set {key}"), key, text)?;
        }
        for (flag, text) in [
            ("dram", &flags.dram),
            ("block-size", &flags.block_size),
            ("workers", &flags.workers),
            ("sharing", &flags.sharing),
            ("replacement", &flags.replacement),
            ("flash", &flags.flash),
            ("flash-size", &flags.flash_size),
            ("flash-engine", &flags.flash_engine),
        ] {
            if let Some(text) = text {
                self.flag(format!("--{flag}"), canonical(flag)?, text)?;
            }
        }
        if let Some(socket) = &flags.socket {
            self.config.socket.clone_from(socket);
            let key = (None, "socket".into());
            self.origins.insert(key, "--socket".into());
        }
        if !flags.spdk_library.is_empty() {
            self.config.flash.options.spdk_libraries = flags.spdk_library.clone();
        }
        self.config.flash.format = flags.flash_format;
        Ok(())
    }

    fn flag(&mut self, flag: String, key: String, text: &str) -> Result<(), String> {
        let assigned = self.config.assign(&key, text);
        assigned.map_err(|why| format!("{flag}: {why}"))?;
        self.origins.insert((None, key), flag);
        Ok(())
    }

    fn finish(mut self) -> Result<Config, String> {
        if !self.origins.contains_key(&(None, "workers".into())) {
            self.config.workers = self.config.cpus.len().clamp(1, MAX_WORKERS);
        }
        let Some(Conflict { tenant, key, why }) = self.config.conflict() else {
            return Ok(self.config);
        };
        let origin = self.origins.get(&(tenant, key.into()));
        Err(format!("{}: {why}", origin.map_or(key, String::as_str)))
    }
}
