//! `frcache-bench generate`, and the flags that describe a generated workload.

use std::io::{BufWriter, Write};

use anyhow::{Result, ensure};
use frcache_policy::TenantId;

use super::{Load, Workload};

/// The flags that describe a generated workload.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Args {
    /// One tenant's reads; repeat it for each tenant
    ///
    /// PATTERN,blocks=N[,shared=FRACTION][,rate=R][,cheat=N][,name=NAME], where PATTERN is
    /// uniform, zipf[:EXPONENT], latest[:EXPONENT] or scan.
    #[arg(long, value_name = "LOAD")]
    pub workload: Vec<Load>,

    /// How many real reads to generate
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(1..=1 << 40))]
    pub reads: u64,

    /// The seed of all random choices
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

impl Args {
    /// The workload that the flags describe.
    pub fn workload(&self) -> Result<Workload> {
        ensure!(
            (1..=TenantId::LIMIT).contains(&self.workload.len()),
            "give --workload once for each tenant, for 1 to {} tenants",
            TenantId::LIMIT
        );
        let workload = Workload::new(self.workload.iter().cloned(), self.seed);
        let names = workload.names();
        for (index, name) in names.iter().enumerate() {
            ensure!(
                !names[..index].contains(name),
                "two tenants are named `{name}`"
            );
        }
        Ok(workload)
    }
}

pub fn run(args: &Args) -> Result<()> {
    let workload = args.workload()?;
    let names: Vec<String> = (workload.names().iter())
        .map(|name| match name.contains(['"', '#']) {
            true => format!("\"{}\"", name.replace('"', "\"\"")),
            false => name.clone(),
        })
        .collect();
    let mut out = BufWriter::new(std::io::stdout().lock());
    writeln!(out, "tenant,file,block,spurious")?;
    let mut real = 0;
    for read in workload {
        real += u64::from(!read.spurious);
        if real > args.reads {
            break;
        }
        let (name, file, block) = (
            &names[read.tenant.index()],
            read.key.file().0,
            read.key.block(),
        );
        writeln!(out, "{name},{file},{block},{}", u8::from(read.spurious))?;
    }
    Ok(out.flush()?)
}
