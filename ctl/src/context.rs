//! What every command needs: the way to the daemon, and the way to report.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Context as _, Result};
use frcache::Client;
use frcache_operator::{Operator, Request, plain_json};
use serde::Serialize;
use serde::de::DeserializeOwned;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub struct Context {
    pub socket: PathBuf,
    pub json: bool,
}

impl Context {
    pub fn operator(&self) -> Result<Operator> {
        Ok(Operator::connect(&self.socket)?)
    }

    pub fn call<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        Ok(self.operator()?.call(request)?)
    }

    /// A client of the cache, which reads straight from the files if there is no daemon.
    pub fn client(&self, tenant: Option<&str>) -> Client {
        let builder = Client::builder().socket(&self.socket);
        match tenant {
            Some(tenant) => builder.tenant(tenant).connect(),
            None => builder.connect(),
        }
    }

    /// Prints `value` as JSON if that was asked for, and else the text made of it.
    pub fn report<T: Serialize>(&self, value: &T, text: impl FnOnce(&T) -> String) -> Result<()> {
        if self.json {
            print(&(plain_json(&serde_json::to_string_pretty(value)?) + "\n"))
        } else {
            print(&text(value))
        }
    }
}

/// Unlike `print!`, this does not panic when the output is closed or full.
pub fn print(text: &str) -> Result<()> {
    let mut output = io::stdout().lock();
    let written = output.write_all(text.as_bytes());
    written
        .and_then(|()| output.flush())
        .context("cannot write the output")
}

/// A flag that Ctrl-C and its like set, for a command that has something to finish.
pub fn interrupted() -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&flag))?;
    }
    Ok(flag)
}
