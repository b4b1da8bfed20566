//! The status in Prometheus's text format.
//!
//! Written by hand, because prometheus-client writes only OpenMetrics and leaves labels unescaped.

use crate::{FlashStatus, Status, TenantStatus, plain};

/// A metric's name, its help, and how to read it from a `T`.
type Metric<T> = (&'static str, &'static str, fn(&T) -> f64);

#[rustfmt::skip]
const CACHE: [Metric<Status>; 6] = [
    ("uptime_seconds", "How long the daemon has run.", |s| s.uptime_seconds),
    ("workers", "Threads that serve reads.", |s| s.workers.len() as f64),
    ("block_bytes", "The unit of caching, and of every count.", |s| s.block_bytes as f64),
    ("dram_bytes", "How much DRAM can cache.", |s| s.dram.bytes as f64),
    ("dram_used_bytes", "How much is cached in DRAM.", |s| s.dram.used_bytes as f64),
    ("dram_huge_bytes", "How much of the DRAM is in huge pages.", |s| s.dram.huge_bytes as f64),
];

#[rustfmt::skip]
const TENANT: [Metric<TenantStatus>; 11] = [
    ("tenant_weight", "A tenant's claim beside the others'.", |t| t.weight),
    ("tenant_clients", "Clients connected.", |t| t.clients as f64),
    ("tenant_share_bytes", "DRAM that a tenant is entitled to.", |t| t.share_bytes as f64),
    ("tenant_charged_bytes", "DRAM that a tenant pays for.", |t| t.charged_bytes as f64),
    ("tenant_held_bytes", "Blocks held, at their full size.", |t| t.held_bytes as f64),
    ("tenant_shared_bytes", "Blocks held with other tenants.", |t| t.shared_bytes as f64),
    ("tenant_pinned_bytes", "Blocks held and pinned.", |t| t.pinned_bytes as f64),
    ("tenant_flash_share_bytes", "Flash that a tenant is entitled to.", |t| t.flash_share_bytes as f64),
    ("tenant_flash_charged_bytes", "Flash that a tenant pays for.", |t| t.flash_charged_bytes as f64),
    ("tenant_direct_hits_total", "Hits that took the direct path.", |t| t.direct_hits as f64),
    ("tenant_delay_misses_total", "What a tenant's delays add up to, in misses.", |t| t.counts.delay_misses),
];

#[rustfmt::skip]
const FLASH: [Metric<FlashStatus>; 7] = [
    ("flash_in_service", "1 if all of the flash tier works.", |f| (f.state == "in-service").into()),
    ("flash_bytes", "How much flash can cache.", |f| f.bytes as f64),
    ("flash_used_bytes", "How much is cached on flash.", |f| f.used_bytes as f64),
    ("flash_written_bytes_total", "How much was written to flash.", |f| f.counters.written_bytes as f64),
    ("flash_bad_blocks_total", "Blocks that failed their checksum.", |f| f.counters.bad_blocks as f64),
    ("flash_read_errors_total", "Reads that the device failed.", |f| f.counters.read_errors as f64),
    ("flash_write_errors_total", "Writes that the device failed.", |f| f.counters.write_errors as f64),
];

/// The text so far, and the family that samples now go to.
#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

impl Page {
    fn family(&mut self, name: &'static str, help: &str) {
        let kind = match name {
            "tenant_wait_seconds" => "summary",
            _ if name.ends_with("_total") => "counter",
            _ => "gauge",
        };
        self.family = name;
        self.text += &format!("# HELP frcache_{name} {help}\n# TYPE frcache_{name} {kind}\n");
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: f64) {
        self.part("", labels, value);
    }

    fn part(&mut self, suffix: &str, labels: &[(&str, &str)], value: f64) {
        let quoted = |text| plain(text).replace('\\', "\\\\").replace('"', "\\\"");
        let labels: Vec<String> = (labels.iter())
            .map(|&(label, text)| format!("{label}=\"{}\"", quoted(text)))
            .collect();
        self.text += &format!("frcache_{}{suffix}", self.family);
        if !labels.is_empty() {
            self.text += &format!("{{{}}}", labels.join(","));
        }
        self.text += &format!(" {value}\n");
    }

    fn unlabelled<T>(&mut self, metrics: &[Metric<T>], source: &T) {
        for (name, help, read) in metrics {
            self.family(name, help);
            self.sample(&[], read(source));
        }
    }
}

/// Renders a status as Prometheus metrics.
pub fn prometheus(status: &Status) -> String {
    let mut page = Page::default();
    page.family("info", "The daemon's version and sharing policy.");
    let info = [("version", &*status.version), ("sharing", &*status.sharing)];
    page.sample(&info, 1.0);
    page.unlabelled(&CACHE, status);
    if let Some(flash) = &status.flash {
        page.unlabelled(&FLASH, flash);
    }
    for (name, help, read) in TENANT {
        page.family(name, help);
        for tenant in &status.tenants {
            page.sample(&[("tenant", &tenant.name)], read(tenant));
        }
    }
    reads(&mut page, &status.tenants);
    waits(&mut page, &status.tenants);
    let help = "Blocks that a tenant gave up to make room for another, or for itself.";
    page.family("evictions_total", help);
    for eviction in &status.evictions {
        let labels = [("by", &*eviction.by), ("of", &*eviction.of)];
        page.sample(&labels, eviction.blocks as f64);
    }
    page.text
}

fn reads(page: &mut Page, tenants: &[TenantStatus]) {
    page.family(
        "tenant_reads_total",
        "Blocks read, by how they were served.",
    );
    for TenantStatus { name, counts, .. } in tenants {
        for (outcome, blocks) in [
            ("hit", counts.hits),
            ("delayed", counts.delayed),
            ("flash_hit", counts.flash_hits),
            ("miss", counts.misses),
        ] {
            page.sample(&[("tenant", name), ("outcome", outcome)], blocks as f64);
        }
    }
    let help = "The part of a tenant's reads that DRAM served, less its delays.";
    page.family("tenant_effective_hit_ratio", help);
    for tenant in tenants.iter().filter(|tenant| tenant.counts.reads > 0) {
        let ratio = tenant.counts.effective_hit_ratio;
        page.sample(&[("tenant", &tenant.name)], ratio);
    }
    let help = "An estimate of a tenant's hit ratio alone in its share.";
    page.family("tenant_alone_hit_ratio", help);
    for tenant in tenants {
        if let Some(ratio) = tenant.alone_hit_ratio {
            page.sample(&[("tenant", &tenant.name)], ratio);
        }
    }
}

fn waits(page: &mut Page, tenants: &[TenantStatus]) {
    let help = "How long the reads that were not hits waited in the daemon.";
    page.family("tenant_wait_seconds", help);
    for TenantStatus { name, latency, .. } in tenants {
        for (outcome, times) in [
            ("delayed", latency.delayed),
            ("flash_hit", latency.flash_hit),
            ("miss", latency.miss),
        ] {
            let (tenant, outcome) = (("tenant", name.as_str()), ("outcome", outcome));
            let quantiles = [
                ("0.5", times.p50_ns),
                ("0.9", times.p90_ns),
                ("0.99", times.p99_ns),
            ];
            for (quantile, ns) in quantiles.into_iter().filter(|_| times.count > 0) {
                page.sample(&[tenant, outcome, ("quantile", quantile)], ns as f64 / 1e9);
            }
            page.part("_sum", &[tenant, outcome], times.sum_ns as f64 / 1e9);
            page.part("_count", &[tenant, outcome], times.count as f64);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_leave_its_label() {
        let tenant = TenantStatus {
            name: "a\"} 1\nb\\".into(),
            weight: 2.5,
            ..TenantStatus::default()
        };
        let text = prometheus(&Status {
            tenants: vec![tenant],
            ..Status::default()
        });
        let expected = r#"frcache_tenant_weight{tenant="a\"} 1\\u{a}b\\"} 2.5"#;
        assert!(text.lines().any(|line| line == expected), "{text}");
    }
}
