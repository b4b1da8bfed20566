//! `frcache-bench replay`: the reads that `sim` simulates, made for real through a daemon.

use std::collections::hash_map::Entry;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use foldhash::{HashMap, HashSet};
use frcache::Client;
use frcache_policy::{BlockKey, FileId, Replacement, Sharing, TenantId};

use crate::BLOCK_BYTES;
use crate::daemon::{Daemon, Lab, Site};
use crate::measure::{cpu, machine};
use crate::scratch::Content;
use crate::sim::counts::Counts;
use crate::sim::{input, settings::Settings};
use crate::table;

/// Descriptors for the library and ourselves, besides one for each tenant and file.
const SPARE_DESCRIPTORS: u64 = 64;
const DESCRIPTORS_PER_TENANT: u64 = 4;

/// How long a read may keep going to the file before the daemon is given up.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: input::Args,

    #[command(flatten)]
    cache: Settings,

    /// How tenants share the cache
    #[arg(long, value_name = "NAME", default_value_t)]
    sharing: Sharing,

    /// Which of its blocks a tenant gives up first
    #[arg(long, value_name = "NAME", default_value_t)]
    replacement: Replacement,

    /// Take hits by the direct path, which the policy learns of a little later
    #[arg(long)]
    direct: bool,

    #[command(flatten)]
    site: Site,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Report {
    sharing: &'static str,
    replacement: &'static str,
    blocks: u32,
    seconds: f64,
    tenants: Vec<Counts>,
}

/// One tenant's reads, as they were made.
#[derive(Clone, Copy, Default)]
struct Played {
    reads: u64,
    spurious: u64,
    /// Reads made again because the daemon stalled. It may have counted them twice.
    repeats: u64,
}

pub fn run(args: &Args) -> Result<()> {
    if let Some(path) = &args.input.trace {
        let stream = path == "-"
            || path
                .metadata()
                .is_ok_and(|found| !found.is_file() && !found.is_dir());
        ensure!(
            !stream,
            "replay reads its trace twice, so --trace must name a file"
        );
    }
    let lab = args.site.open()?;
    let names = write_files(args, &lab)?;
    args.cache.ensure_tenants_are_among(&names)?;
    let daemon = start(args, &lab, &names)?;
    let started = Instant::now();
    let played = play(args, &lab, &daemon)?;
    let seconds = started.elapsed().as_secs_f64();

    let status = daemon.status()?;
    let mut tenants = Vec::new();
    for (index, (name, played)) in names.into_iter().zip(played).enumerate() {
        let found = status
            .tenants
            .iter()
            .find(|tenant| tenant.name == alias(index));
        let counts = found.map(|tenant| tenant.counts).unwrap_or_default();
        let (reads, spurious_reads) = (counts.reads, played.spurious);
        ensure!(
            (played.reads..=played.reads + played.repeats).contains(&reads),
            "the daemon counted {reads} of the {} reads of `{name}`",
            played.reads
        );
        let frcache_operator::Counts {
            hits,
            delayed,
            flash_hits,
            misses,
            effective_hit_ratio,
            ..
        } = counts;
        tenants.push(Counts {
            name,
            reads,
            hits,
            delayed,
            flash_hits,
            misses,
            effective_hit_ratio,
            spurious_reads,
        });
    }
    if tenants.iter().any(|tenant| tenant.spurious_reads > 0) {
        eprintln!(
            "frcache-bench: a daemon cannot tell spurious reads from real ones, so these counts have both"
        );
    }
    let (sharing, replacement, blocks) = (
        args.sharing.name(),
        args.replacement.name(),
        args.cache.blocks,
    );
    if args.json {
        return table::print_json(&Report {
            sharing,
            replacement,
            blocks,
            seconds,
            tenants,
        });
    }
    table::print(format!(
        "{sharing} with {replacement}, {} blocks, {seconds:.1} s\n",
        table::count(blocks.into())
    ))?;
    Ok(table::print(
        Counts::table(&tenants).to_string().trim_end(),
    )?)
}

/// What the daemon calls a tenant. A trace may use names that a daemon would refuse.
fn alias(tenant: usize) -> String {
    format!("tenant{tenant}")
}

fn path_of(lab: &Lab, file: FileId) -> PathBuf {
    lab.scratch.path().join(format!("file-{}", file.0))
}

fn place_of(key: BlockKey) -> (Content, u64) {
    (Content::new(key.file().0.into()), key.block() * BLOCK_BYTES)
}

/// Makes a sparse file for each of the trace's, with data in every block that is read. Gives the
/// tenants' names.
fn write_files(args: &Args, lab: &Lab) -> Result<Vec<String>> {
    let mut input = args.input.open("reading the trace")?;
    let (mut keys, mut handles) = (HashSet::default(), HashSet::default());
    while input.advance()? {
        keys.extend(input.chunk().iter().map(|access| access.key));
        handles.extend(
            input
                .chunk()
                .iter()
                .map(|access| (access.tenant, access.key.file())),
        );
        lab.scratch.ensure_room(keys.len() as u64 * BLOCK_BYTES)?;
    }
    input.report_omissions();
    let tenants = input.tenants().len() as u64;
    machine::ensure_descriptors(
        handles.len() as u64 + tenants * DESCRIPTORS_PER_TENANT + SPARE_DESCRIPTORS,
    )?;

    let _progress = crate::measure::progress(format!(
        "writing {}",
        table::bytes(keys.len() as u64 * BLOCK_BYTES)
    ));
    let mut keys: Vec<BlockKey> = keys.into_iter().collect();
    keys.sort_unstable();
    let mut block = [0; BLOCK_BYTES as usize];
    for keys in keys.chunk_by(|a, b| a.file() == b.file()) {
        let file = File::create(path_of(lab, keys[0].file()))?;
        for &key in keys {
            let (content, offset) = place_of(key);
            content.fill(offset, &mut block);
            file.write_all_at(&block, offset)
                .with_context(|| format!("cannot write block {} of a scratch file", key.block()))?;
        }
        file.sync_data()?;
    }
    Ok(input.tenants().to_vec())
}

fn start(args: &Args, lab: &Lab, names: &[String]) -> Result<Daemon> {
    let sections = names.iter().enumerate().map(|(index, name)| {
        let options = args.cache.options(name, args.replacement);
        let (name, weight, replacement) = (alias(index), options.weight, options.replacement);
        format!(
            "[[tenant]]\nname = \"{name}\"\nweight = {weight}\nreplacement = \"{replacement}\"\n"
        )
    });
    let config = lab.scratch.path().join("frcache.toml");
    std::fs::write(&config, sections.collect::<String>())?;
    let knobs: Vec<String> = args
        .cache
        .knobs
        .iter()
        .map(|(name, value)| format!("--set=knobs.{name}={value}"))
        .collect();
    let config = config
        .to_str()
        .context("the scratch folder's name is not UTF-8")?;
    let mut flags = vec!["--config", config, "--sharing", args.sharing.name()];
    flags.extend(knobs.iter().map(String::as_str));
    lab.daemon(u64::from(args.cache.blocks) * BLOCK_BYTES, &flags)
}

/// Makes each read in turn, and checks it.
fn play(args: &Args, lab: &Lab, daemon: &Daemon) -> Result<Vec<Played>> {
    let mut input = args.input.open("replaying")?;
    let mut clients: Vec<Client> = Vec::new();
    let mut files: HashMap<(TenantId, FileId), frcache::File> = HashMap::default();
    let (mut played, mut block) = (Vec::new(), [0; BLOCK_BYTES as usize]);
    let _pinned = cpu::pin(0)?;
    while input.advance()? {
        for access in input.chunk() {
            let tenant = access.tenant.index();
            // A tenant claims its share when it connects, which must be when it does in `sim`.
            while clients.len() < input.founding_tenants().max(tenant + 1) {
                clients.push(daemon.connect(&alias(clients.len()), |client| {
                    client.direct(args.direct).read_ahead(false)
                })?);
                played.push(Played::default());
            }
            let file = match files.entry((access.tenant, access.key.file())) {
                Entry::Occupied(open) => open.into_mut(),
                Entry::Vacant(slot) => {
                    slot.insert(clients[tenant].open(path_of(lab, access.key.file()))?)
                }
            };
            let (content, offset) = place_of(access.key);
            played[tenant].repeats += read_through(&clients[tenant], file, &mut block, offset)?;
            content.check(offset, &block)?;
            played[tenant].reads += 1;
            played[tenant].spurious += u64::from(access.spurious);
        }
    }
    Ok(played)
}

/// Reads until the daemon, and not the file, serves the read. Says how many tries went to the file.
fn read_through(
    client: &Client,
    file: &frcache::File,
    block: &mut [u8],
    offset: u64,
) -> Result<u64> {
    let (start, mut repeats) = (Instant::now(), 0);
    loop {
        let before = client.stats().kernel;
        ensure!(
            file.read_at(block, offset)? == block.len(),
            "a read at offset {offset} was short"
        );
        if client.stats().kernel == before {
            return Ok(repeats);
        }
        ensure!(
            start.elapsed() < PATIENCE,
            "reads go to the file instead of the daemon: {}",
            client
                .last_error()
                .as_deref()
                .unwrap_or("it does not take the file; see its limits")
        );
        repeats += 1;
        std::thread::sleep(Duration::from_millis(20));
    }
}
