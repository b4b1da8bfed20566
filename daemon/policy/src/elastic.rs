//! The allocation of ElasticSEM (Tang et al., ICPP 2020), for rates of reading that are known.
//!
//! It finds the most efficient division of DRAM and flash that gives every tenant its guarantee.
//! Each tier has a price, and a tenant gets the blocks that are hotter than that; a tenant that is
//! left short has all its blocks counted as hotter, by just enough.

/// Rates are rounded to so many levels. A level is bought gradually as the price falls through it,
/// which settles ties and makes demand continuous.
const LEVELS: f64 = (1 << 22) as f64;
const HALVINGS: usize = 44;

/// Blocks that are all read equally often.
#[derive(Clone, Copy, Debug)]
pub struct Heat {
    /// How many.
    pub blocks: f64,
    /// The reads a second of each.
    pub rate: f64,
}

/// What one tenant reads.
#[derive(Clone, Debug)]
pub struct Claim {
    /// Its weight, which is positive.
    pub weight: f64,
    /// Its blocks, in any order.
    pub heats: Vec<Heat>,
}

/// What one tenant gets, in blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Part {
    /// For its hottest blocks.
    pub dram: f64,
    /// For the next hottest.
    pub flash: f64,
}

/// The two tiers.
#[derive(Clone, Copy, Debug)]
pub struct Tiers {
    /// Blocks of DRAM.
    pub dram: f64,
    /// Blocks of flash.
    pub flash: f64,
    /// How many times as long a read takes from flash, at least 1.
    pub latency_ratio: f64,
}

/// A tenant's levels, the hottest first, each with its blocks and all hotter ones.
struct Ladder(Vec<(f64, f64)>);

impl Ladder {
    fn new(claim: &Claim, hottest: f64) -> Self {
        let level = |heat: &Heat| (heat.rate / hottest * LEVELS).round();
        let mut heats: Vec<_> = claim
            .heats
            .iter()
            .map(|heat| (level(heat), heat.blocks))
            .collect();
        heats.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        let mut sum = 0.0;
        let steps = heats.chunk_by(|a, b| a.0 == b.0).map(|equal| {
            sum += equal.iter().map(|heat| heat.1).sum::<f64>();
            (equal[0].0, sum)
        });
        Self(steps.collect())
    }

    /// The blocks that are worth `price`.
    fn above(&self, price: f64) -> f64 {
        let whole = self.0.partition_point(|&(level, _)| level >= price);
        let before = whole.checked_sub(1).map_or(0.0, |last| self.0[last].1);
        let next = self.0.get(whole);
        before
            + next.map_or(0.0, |&(level, sum)| {
                (sum - before) * (level + 1.0 - price).max(0.0)
            })
    }

    /// What it buys at `price` for flash, with DRAM dearer by `premium`.
    fn buys(&self, price: f64, premium: f64) -> Part {
        let dram = self.above(price + premium);
        Part {
            dram,
            flash: self.above(price) - dram,
        }
    }
}

/// The prices on either side of the highest one, from `low` up, that is still `low_enough`.
fn highest(mut low: f64, mut low_enough: impl FnMut(f64) -> bool) -> [f64; 2] {
    let mut high = LEVELS + 1.0;
    for _ in 0..HALVINGS {
        let middle = low.midpoint(high);
        *(if low_enough(middle) {
            &mut low
        } else {
            &mut high
        }) = middle;
    }
    [low, high]
}

/// The tenants, when DRAM is dearer than flash by a given premium.
struct Market<'a> {
    ladders: &'a [Ladder],
    premium: f64,
    /// For each tenant, the highest price at which it buys its guarantee. It never pays more.
    ceilings: Vec<f64>,
}

impl<'a> Market<'a> {
    fn new(tiers: &Tiers, ladders: &'a [Ladder], guarantees: &[f64], premium: f64) -> Self {
        let ceilings = ladders.iter().zip(guarantees).map(|(ladder, &guarantee)| {
            highest(-premium, |price| {
                tiers.worth(ladder.buys(price, premium)) >= guarantee
            })[0]
        });
        Self {
            ladders,
            premium,
            ceilings: ceilings.collect(),
        }
    }

    fn parts(&self, price: f64) -> impl Iterator<Item = Part> {
        let tenants = self.ladders.iter().zip(&self.ceilings);
        tenants.map(move |(ladder, ceiling)| ladder.buys(price.min(*ceiling), self.premium))
    }

    fn sum(&self, price: f64, of: impl Fn(Part) -> f64) -> f64 {
        self.parts(price).map(of).sum()
    }
}

impl Tiers {
    /// A part as one resource, in blocks of DRAM.
    pub fn worth(&self, part: Part) -> f64 {
        part.dram + part.flash / self.latency_ratio
    }

    /// Each tenant's part when every tier is divided by weight.
    pub fn fair_parts(&self, claims: &[Claim]) -> Vec<Part> {
        let weights: f64 = claims.iter().map(|claim| claim.weight).sum();
        let part = |fraction| Part {
            dram: self.dram * fraction,
            flash: self.flash * fraction,
        };
        claims
            .iter()
            .map(|claim| part(claim.weight / weights))
            .collect()
    }

    /// Guarantees each tenant `sigma` times the worth of as much of its fair part as it can fill,
    /// and gives the rest to the hottest blocks. What nobody can fill is divided by weight.
    pub fn allocate(&self, claims: &[Claim], sigma: f64) -> Vec<Part> {
        let rates = claims
            .iter()
            .flat_map(|claim| &claim.heats)
            .map(|heat| heat.rate);
        let hottest = rates.fold(f64::MIN_POSITIVE, f64::max);
        let ladders: Vec<Ladder> = claims
            .iter()
            .map(|claim| Ladder::new(claim, hottest))
            .collect();
        let fair = self.fair_parts(claims);
        let guarantees = ladders.iter().zip(&fair).map(|(ladder, fair)| {
            let (blocks, dram) = (ladder.above(0.0), ladder.above(0.0).min(fair.dram));
            sigma
                * self.worth(Part {
                    dram,
                    flash: (blocks - dram).min(fair.flash),
                })
        });
        let guarantees: Vec<f64> = guarantees.collect();

        let market = |premium| Market::new(self, &ladders, &guarantees, premium);
        let clearing = |market: &Market<'_>| {
            highest(0.0, |price| {
                market.sum(price, |p| p.dram + p.flash) >= self.dram + self.flash
            })[0]
        };
        let fills_dram = |market: &Market<'_>, price| market.sum(price, |p| p.dram) >= self.dram;
        let premiums = match self.flash > 0.0 {
            true => highest(0.0, |premium| {
                let market = market(premium);
                fills_dram(&market, clearing(&market))
            }),
            false => [0.0; 2],
        };
        // Where a range of prices fills both tiers together, DRAM alone decides among them.
        let [market, dearer] = premiums.map(market);
        let price = highest(clearing(&market), |price| fills_dram(&market, price))[0];
        let parts: Vec<Part> = market.parts(price.min(clearing(&dearer))).collect();

        let fit = |blocks: f64, used: f64, fair: f64, tier: f64| match used > tier {
            true => blocks * tier / used,
            false => blocks + fair * (1.0 - used / tier.max(f64::MIN_POSITIVE)),
        };
        let (dram, flash) = parts
            .iter()
            .fold((0.0, 0.0), |sum, p| (sum.0 + p.dram, sum.1 + p.flash));
        let fitted = parts.iter().zip(&fair).map(|(part, fair)| Part {
            dram: fit(part.dram, dram, fair.dram, self.dram),
            flash: fit(part.flash, flash, fair.flash, self.flash),
        });
        fitted.collect()
    }

    /// The paper's equation 1: the reads a second that `parts` serve, each over its tier's latency.
    pub fn efficiency(&self, claims: &[Claim], parts: &[Part]) -> f64 {
        let mut efficiency = 0.0;
        for (claim, mut left) in claims.iter().zip(parts.iter().copied()) {
            let mut heats = claim.heats.clone();
            heats.sort_unstable_by(|a, b| b.rate.total_cmp(&a.rate));
            for heat in heats {
                let dram = heat.blocks.min(left.dram);
                let flash = (heat.blocks - dram).min(left.flash);
                left = Part {
                    dram: left.dram - dram,
                    flash: left.flash - flash,
                };
                efficiency += heat.rate * self.worth(Part { dram, flash });
            }
        }
        efficiency
    }

    /// Each part's worth over that of the tenant's fair part.
    pub fn normalised(&self, claims: &[Claim], parts: &[Part]) -> Vec<f64> {
        let parts = parts.iter().zip(self.fair_parts(claims));
        parts
            .map(|(&part, fair)| self.worth(part) / self.worth(fair))
            .collect()
    }

    /// Sigma changes nothing from 0 up to this: the hottest blocks give everyone as much anyway.
    pub fn ineffective_range(&self, claims: &[Claim]) -> f64 {
        self.normalised(claims, &self.allocate(claims, 0.0))
            .into_iter()
            .fold(1.0, f64::min)
    }
}

/// The paper's theorem 1: the most by which the [normalised](Tiers::normalised) parts of two
/// tenants differ, if all can fill their fair parts.
pub fn unfairness_bound(weights: &[f64], sigma: f64) -> f64 {
    (1.0 - sigma) * weights.iter().sum::<f64>()
        / weights.iter().copied().fold(f64::INFINITY, f64::min)
}
