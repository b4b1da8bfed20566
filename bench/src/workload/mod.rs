//! Generated workloads: tenants that read by a pattern, share some blocks, and may cheat.

pub(crate) mod generate;
mod load;
mod pattern;
mod zipf;

use fastrand::Rng;
use frcache_policy::{BlockKey, FileId, TenantId};

pub use load::Load;
pub use pattern::{Pattern, Reader};
pub use zipf::Zipf;

/// One read of one block, from a workload or a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// Who reads.
    pub tenant: TenantId,
    /// What it reads.
    pub key: BlockKey,
    /// Whether the read is made only to sway the cache. It counts in no ratio.
    pub spurious: bool,
}

/// The endless, seeded reads of several tenants, mixed at random by their rates.
///
/// Load `i` is tenant `i`. File 0 is common to all, and file `i + 1` is private to tenant `i`.
#[derive(Clone, Debug)]
pub struct Workload {
    tenants: Vec<Tenant>,
    rng: Rng,
    /// The tenant that read last, and how many spurious reads it has still to make.
    cheating: (usize, u32),
}

#[derive(Clone, Debug)]
struct Tenant {
    load: Load,
    reader: Reader,
    /// The sum of the rates of this tenant and those before it.
    rate_sum: f64,
}

impl Workload {
    /// Mixes `loads`: at least one, and at most [`TenantId::LIMIT`].
    pub fn new(loads: impl IntoIterator<Item = Load>, seed: u64) -> Self {
        let mut rate_sum = 0.0;
        let tenants: Vec<Tenant> = (loads.into_iter())
            .map(|load| {
                rate_sum += load.rate;
                Tenant {
                    reader: load.pattern.over(load.blocks),
                    load,
                    rate_sum,
                }
            })
            .collect();
        assert!((1..=TenantId::LIMIT).contains(&tenants.len()));
        Self {
            tenants,
            rng: Rng::with_seed(seed),
            cheating: (0, 0),
        }
    }

    /// The tenants' names, in the order of their ids.
    pub fn names(&self) -> Vec<String> {
        (self.tenants.iter().zip(1..))
            .map(|(tenant, number)| {
                tenant
                    .load
                    .name
                    .clone()
                    .unwrap_or_else(|| format!("user{number}"))
            })
            .collect()
    }

    /// From now on, `tenant` makes `cheat` spurious reads for each real one.
    pub fn set_cheat(&mut self, tenant: TenantId, cheat: u32) {
        self.tenants[tenant.index()].load.cheat = cheat;
    }

    /// Whether the next read is a spurious one.
    pub fn is_cheating(&self) -> bool {
        self.cheating.1 > 0
    }

    /// The next read, real or spurious.
    pub fn draw(&mut self) -> Access {
        let spurious = self.is_cheating();
        if spurious {
            self.cheating.1 -= 1;
        } else {
            let last = self.tenants.len() - 1;
            let lot = self.rng.f64() * self.tenants[last].rate_sum;
            let index = self.tenants[..last].partition_point(|tenant| tenant.rate_sum <= lot);
            self.cheating = (index, self.tenants[index].load.cheat);
        }
        let index = self.cheating.0;
        let tenant = &mut self.tenants[index];
        let block = if spurious {
            // A copy of the reader draws as it would, and leaves a scan or `latest` where it was.
            let block = tenant.reader.clone().next_block(&mut self.rng);
            tenant.load.next_private(block)
        } else {
            tenant.reader.next_block(&mut self.rng)
        };
        let file = if tenant.load.shares(block) {
            0
        } else {
            index as u32 + 1
        };
        Access {
            tenant: TenantId(index as u16),
            key: BlockKey::new(FileId(file), block),
            spurious,
        }
    }
}

impl Iterator for Workload {
    type Item = Access;

    fn next(&mut self) -> Option<Access> {
        Some(self.draw())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn workload(loads: &[&str]) -> Workload {
        Workload::new(loads.iter().map(|text| text.parse().unwrap()), 1)
    }

    #[test]
    fn with_half_shared_even_blocks_are_common_and_a_cheater_reads_odd_ones() {
        let reads: Vec<_> = workload(&["zipf:0.9,blocks=1000,shared=0.5,cheat=4"])
            .take(5000)
            .collect();
        assert_eq!(reads.iter().filter(|read| read.spurious).count(), 4000);
        for read in reads {
            assert_eq!(u64::from(read.key.file().0), read.key.block() % 2);
            assert!(!read.spurious || read.key.block() % 2 == 1);
        }
    }

    #[test]
    fn tenants_read_in_proportion_to_their_rates() {
        let reads = workload(&["uniform,blocks=9", "scan,blocks=9,rate=3"]).take(40_000);
        let second = reads.filter(|read| read.tenant == TenantId(1)).count();
        assert!(second.abs_diff(30_000) < 400, "{second}");
    }

    #[test]
    fn a_scan_wraps_and_latest_follows_the_end_of_the_data() {
        let blocks = |text| workload(&[text]).map(|read| read.key.block());
        assert_eq!(
            blocks("scan,blocks=3").take(5).collect::<Vec<_>>(),
            [0, 1, 2, 0, 1]
        );
        let mut late = blocks("latest,blocks=100").skip(20_000).take(20);
        assert!(late.all(|block| (1000..1100).contains(&block)));
    }

    #[test]
    fn a_bad_load_is_refused_by_name() {
        for (text, word) in [
            ("zipf", "blocks"),
            ("pareto,blocks=1", "pareto"),
            ("zipf:-1,blocks=1", "exponent"),
            ("scan,blocks=1,shared=NaN", "shared"),
            ("scan,blocks=1,colour=red", "colour"),
        ] {
            assert!(text.parse::<Load>().unwrap_err().contains(word), "{text}");
        }
    }
}
