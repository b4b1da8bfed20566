//! `status` and `reset`.

use anyhow::Result;
use frcache_operator::{Counts, FileStatus, FlashStatus, Request, Status, format_size, plain};

use crate::context::Context;
use crate::figures::{NONE, age, count, fraction, nanos, percent, plural};
use crate::table::Table;

#[derive(clap::Args)]
pub struct Args {
    /// List the files too
    #[arg(long)]
    files: bool,
    /// Set the counters to zero as they are read
    #[arg(long)]
    reset: bool,
}

pub fn show(context: &Context, &Args { files, reset }: &Args) -> Result<()> {
    let request = match reset {
        true => Request::Reset { files },
        false => Request::Status { files },
    };
    context.report(&context.call(&request)?, text)
}

pub fn reset(context: &Context) -> Result<()> {
    let status: Status = context.call(&Request::Reset { files: false })?;
    context.report(&status, |status| {
        let (reads, time) = (count(status.total.reads), age(status.counting_seconds));
        format!("reset the counters, after {reads} reads in {time}\n")
    })
}

fn text(status: &Status) -> String {
    let mut text = summary(status).join("\n") + "\n";
    if status.tenants.is_empty() {
        text += "\nNo tenant yet. Try: frcachectl cat FILE > /dev/null\n";
    }
    let files = files(status.files.as_deref().unwrap_or_default());
    for table in [holdings(status), reads(status), waits(status), files] {
        if !table.is_empty() {
            text += &format!("\n{}", table.text());
        }
    }
    text.extend(
        remarks(status)
            .iter()
            .map(|remark| format!("\n{}\n", plain(remark))),
    );
    if !status.operator {
        text += "\nYou are not an operator, so this is your own tenant only.\n";
    }
    text
}

/// What only some policies have to say.
fn remarks(status: &Status) -> Vec<String> {
    let mut remarks = Vec::new();
    if status.isolating && status.sharing != "isolated" {
        remarks.push("The policy has each tenant alone in its share for now.".into());
    }
    for tenant in &status.tenants {
        let (name, tax) = (&tenant.name, percent(Some(tenant.tax)));
        if tenant.tax > 0.0 {
            remarks.push(format!("{name} is taxed: each hit waits {tax} of a miss."));
        }
        if tenant.suspected {
            remarks.push(format!(
                "{name} is suspected of cheating, and has files on the block list."
            ));
        }
    }
    remarks
}

/// The lines about the cache as a whole.
pub fn summary(status: &Status) -> Vec<String> {
    let (dram, workers) = (&status.dram, &status.workers);
    let engine = match workers.iter().all(|worker| worker.io_uring) {
        true => "io_uring",
        false => "no io_uring",
    };
    let pages = match dram.huge_bytes {
        0 => "small pages".to_owned(),
        huge if huge >= dram.bytes => format!("huge pages ({})", dram.pages),
        huge => format!("{} in huge pages", format_size(huge)),
    };
    let mut lines = vec![
        format!(
            "frcached {}, up {}, {}, {}, {engine}",
            status.version,
            age(status.uptime_seconds),
            status.sharing,
            plural(workers.len(), "worker"),
        ),
        format!(
            "DRAM   {} of {} used, {} blocks, {pages}",
            format_size(dram.used_bytes),
            format_size(dram.bytes),
            format_size(status.block_bytes),
        ),
    ];
    lines.extend(status.flash.iter().flat_map(flash));
    lines.push(format!(
        "Reads  {} blocks in {}, effective hit ratio {}",
        count(status.total.reads),
        age(status.counting_seconds),
        effective(&status.total),
    ));
    lines.iter().map(|line| plain(line)).collect()
}

fn flash(flash: &FlashStatus) -> Vec<String> {
    let (used, size) = (format_size(flash.used_bytes), format_size(flash.bytes));
    let FlashStatus {
        path,
        engine,
        state,
        ..
    } = flash;
    let mut lines = vec![format!(
        "Flash  {used} of {size} used, {state}, {engine} on {path}"
    )];
    lines.extend(flash.fault.iter().map(|fault| format!("       {fault}")));
    if flash.origin_no_slower {
        lines.push(
            "       The origin is no slower than the flash, so the tier gains nothing.".into(),
        );
    }
    lines
}

pub fn effective(counts: &Counts) -> String {
    percent((counts.reads > 0).then_some(counts.effective_hit_ratio))
}

fn holdings(status: &Status) -> Table {
    let flash = status.flash.as_ref().map_or("", |_| "|FLASH");
    let titles = "<TENANT|WEIGHT|<POLICY|CLIENTS|SHARE|CHARGE|SHARED|PINNED";
    let mut table = Table::new(&format!("{titles}{flash}"));
    for tenant in &status.tenants {
        let cells = [
            tenant.name.clone(),
            tenant.weight.to_string(),
            tenant.replacement.clone(),
            tenant.clients.to_string(),
            match tenant.active {
                true => format_size(tenant.share_bytes),
                false => "idle".into(),
            },
            format_size(tenant.charged_bytes),
            format_size(tenant.shared_bytes),
            format_size(tenant.pinned_bytes),
        ];
        let flash = (status.flash.iter()).map(|_| format_size(tenant.flash_charged_bytes));
        table.row(cells.into_iter().chain(flash));
    }
    table
}

fn reads(status: &Status) -> Table {
    let mut table = Table::new("<TENANT|READS|HITS|DELAYED|FLASH|MISSES|EFFECTIVE|ALONE");
    for tenant in status.tenants.iter().filter(|t| t.counts.reads > 0) {
        let c = &tenant.counts;
        let counts = [c.reads, c.hits, c.delayed, c.flash_hits, c.misses].map(count);
        let ratios = [effective(c), percent(tenant.alone_hit_ratio)];
        table.row(
            [tenant.name.clone()]
                .into_iter()
                .chain(counts)
                .chain(ratios),
        );
    }
    table
}

fn waits(status: &Status) -> Table {
    let mut table = Table::new("<TENANT|<WAITED FOR|P50|P90|P99|MAX");
    for tenant in &status.tenants {
        let latency = &tenant.latency;
        let kinds = [
            ("delay", latency.delayed),
            ("flash", latency.flash_hit),
            ("origin", latency.miss),
        ];
        for (kind, times) in kinds.into_iter().filter(|(_, times)| times.count > 0) {
            let times = [times.p50_ns, times.p90_ns, times.p99_ns, times.max_ns].map(nanos);
            table.row([tenant.name.clone(), kind.into()].into_iter().chain(times));
        }
    }
    table
}

fn files(files: &[FileStatus]) -> Table {
    let mut table = Table::new("<FILE|SIZE|CACHED|SHARED|READS|HITS|DELAYED|FLASH|<HOLDERS");
    for file in files {
        let c = &file.counts;
        let sizes = [file.bytes, file.cached_bytes, file.shared_bytes].map(format_size);
        let parts = [c.hits, c.delayed, c.flash_hits].map(|n| percent(fraction(n, c.reads)));
        let cells = [file.path.clone()].into_iter().chain(sizes);
        table.row(
            cells
                .chain([count(c.reads)])
                .chain(parts)
                .chain([holders(file)]),
        );
    }
    table
}

fn holders(file: &FileStatus) -> String {
    let marked = |name: &String| match file.pinned_by.contains(name) {
        true => format!("{name} (pinned)"),
        false => name.clone(),
    };
    match file.charged_bytes.len() {
        0 => NONE.into(),
        1..=3 => Vec::from_iter(file.charged_bytes.keys().map(marked)).join(", "),
        many => plural(many, "tenant"),
    }
}
