//! `config`, `set`, `tenant` and `reload`. The daemon checks the values, as it does a file's.

use anyhow::Result;
use frcache_operator::{Changed, Configuration, Request, Setting};

use crate::context::Context;
use crate::exit::warn;

#[derive(clap::Args)]
pub struct Settings {
    /// A key of the configuration file, and its new value
    #[arg(required = true, value_name = "KEY=VALUE", value_parser = pair)]
    settings: Vec<Setting>,
}

#[derive(clap::Subcommand)]
pub enum Tenant {
    /// Configure a new tenant
    Add {
        /// Its name
        name: String,
        /// Any of cgroup, weight, replacement and direct
        #[arg(value_name = "KEY=VALUE", value_parser = pair)]
        settings: Vec<Setting>,
    },
    /// Change a configured tenant
    Set {
        /// Its name
        name: String,
        /// Any of cgroup, weight, replacement and direct
        #[arg(required = true, value_name = "KEY=VALUE", value_parser = pair)]
        settings: Vec<Setting>,
    },
    /// Remove a configured tenant; its clients become their cgroups' tenants
    Remove {
        /// Its name
        name: String,
    },
}

fn pair(text: &str) -> Result<Setting, String> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    Ok((key.into(), value.into()))
}

impl Settings {
    pub fn request(self) -> Request {
        let Self { settings } = self;
        Request::Set { settings }
    }
}

impl Tenant {
    pub fn request(self) -> Request {
        match self {
            Self::Add { name, settings } => Request::AddTenant { name, settings },
            Self::Set { name, settings } => Request::SetTenant { name, settings },
            Self::Remove { name } => Request::RemoveTenant { name },
        }
    }
}

pub fn show(context: &Context) -> Result<()> {
    let configuration: Configuration = context.call(&Request::Config)?;
    context.report(&configuration, |configuration| configuration.toml.clone())
}

pub fn change(context: &Context, request: &Request) -> Result<()> {
    let changed: Changed = context.call(request)?;
    context.report(&changed, |changed| match &changed.changes[..] {
        [] => "nothing changed\n".into(),
        changes => changes.join("\n") + "\n",
    })?;
    if !changed.need_restart.is_empty() {
        let keys = changed.need_restart.join(", ");
        warn(format!("restart the daemon to change {keys}"));
    }
    Ok(())
}
