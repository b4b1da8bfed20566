//! The cache's size, its knobs and each tenant's options, as `sim` and `replay` take them.

use anyhow::{Context, Result, bail, ensure};
use frcache_policy::{Knobs, Replacement, TenantOptions};

/// 1 TiB of 4 KiB blocks.
const MAX_BLOCKS: i64 = 1 << 28;

/// The flags that describe the cache.
#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// How many blocks the cache holds
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_BLOCKS))]
    pub blocks: u32,

    /// One tenant's options: NAME[,weight=W][,replacement=NAME]
    #[arg(long = "tenant", value_name = "OPTIONS", value_parser = tenant)]
    tenants: Vec<Tenant>,

    /// A setting of the sharing policy, such as sigma=0.5
    #[arg(long = "knob", value_name = "NAME=VALUE", value_parser = knob)]
    pub knobs: Vec<(String, f64)>,
}

#[derive(Clone, Debug)]
struct Tenant {
    name: String,
    weight: f64,
    replacement: Option<Replacement>,
}

fn tenant(text: &str) -> Result<Tenant> {
    let mut parts = text.split(',');
    let name = parts.next().unwrap_or("").trim().into();
    let mut tenant = Tenant {
        name,
        weight: 1.0,
        replacement: None,
    };
    for part in parts {
        let (key, value) = part.split_once('=').unwrap_or((part, ""));
        match key.trim().to_ascii_lowercase().as_str() {
            "weight" => {
                let weight = value
                    .trim()
                    .parse()
                    .ok()
                    .filter(|weight| (0.001..=1e6).contains(weight));
                tenant.weight = weight.context("the weight must be from 0.001 to 1000000")?;
            }
            "replacement" => tenant.replacement = Some(value.parse()?),
            _ => bail!("`{key}` is not weight or replacement"),
        }
    }
    Ok(tenant)
}

fn knob(text: &str) -> Result<(String, f64)> {
    let (name, value) = text.split_once('=').context("write it as NAME=VALUE")?;
    let value = value
        .trim()
        .parse()
        .with_context(|| format!("`{value}` is not a number"))?;
    Knobs::default().set(name, value)?;
    Ok((name.trim().into(), value))
}

impl Settings {
    pub fn knobs(&self) -> Result<Knobs> {
        let mut knobs = Knobs::default();
        for (name, value) in &self.knobs {
            knobs.set(name, *value)?;
        }
        Ok(knobs)
    }

    /// The options of the tenant called `name`, where `replacement` is the default.
    pub fn options(&self, name: &str, replacement: Replacement) -> TenantOptions {
        let tenant = self.tenants.iter().rfind(|tenant| tenant.name == name);
        TenantOptions {
            weight: tenant.map_or(1.0, |tenant| tenant.weight),
            replacement: tenant
                .and_then(|tenant| tenant.replacement)
                .unwrap_or(replacement),
            ..TenantOptions::default()
        }
    }

    /// Whether any tenant has a weight of its own.
    pub fn has_weights(&self) -> bool {
        self.tenants.iter().any(|tenant| tenant.weight != 1.0)
    }

    /// Fails if options were given for a tenant that is not among `names`.
    pub fn ensure_tenants_are_among(&self, names: &[String]) -> Result<()> {
        for Tenant { name, .. } in &self.tenants {
            ensure!(
                names.contains(name),
                "--tenant: no tenant is called `{name}`; the first is `{}`",
                names[0]
            );
        }
        Ok(())
    }
}
