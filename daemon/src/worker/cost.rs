//! What a miss costs at a device, as measured from its fills unless it is configured.

use super::devices::FLASH;
use crate::config::Config;

/// The latency assumed of a device that has not been read yet.
const ASSUMED_LATENCY_NS: f64 = 100_000.0;

/// The bandwidth assumed until a large read has been seen: 1 GB/s.
const ASSUMED_NS_PER_BYTE: f64 = 1.0;

/// Reads of this size or more measure bandwidth, and smaller ones the cost of a request.
const LARGE_BYTES: usize = 64 << 10;

/// One sample counts for at most this many latencies, so a stall does not inflate later delays.
const OUTLIER: f64 = 8.0;

/// The operator's figures, which replace the measured ones.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ConfiguredCost {
    latency_ns: Option<f64>,
    ns_per_byte: Option<f64>,
}

impl ConfiguredCost {
    /// The figures are of the origins. Flash is always measured.
    pub fn for_device(self, number: u64) -> Self {
        if number == FLASH {
            Self::default()
        } else {
            self
        }
    }

    pub fn of(config: &Config) -> Self {
        Self {
            latency_ns: config.miss_latency.map(|latency| latency.as_nanos() as f64),
            ns_per_byte: config.miss_bytes_per_second.map(|rate| 1e9 / rate as f64),
        }
    }
}

/// A mean of the first samples, and then a moving one.
#[derive(Clone, Copy, Debug, Default)]
struct Mean {
    value: f64,
    samples: u32,
}

impl Mean {
    fn add(&mut self, sample: f64) {
        self.samples = (self.samples + 1).min(128);
        self.value += (sample - self.value) / f64::from(self.samples);
    }

    fn get(self) -> Option<f64> {
        (self.samples > 0).then_some(self.value)
    }
}

/// What has been measured of a device, where there are enough samples to tell.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Speed {
    pub latency_ns: Option<f64>,
    pub ns_per_byte: Option<f64>,
}

impl Speed {
    const LEAST_SAMPLES: u32 = 16;

    /// Two devices are as fast as each other within this factor.
    const ALIKE: f64 = 1.25;

    pub fn mean(speeds: impl Iterator<Item = Self>) -> Self {
        let (mut latency_ns, mut ns_per_byte) = (Mean::default(), Mean::default());
        for speed in speeds {
            speed
                .latency_ns
                .into_iter()
                .for_each(|ns| latency_ns.add(ns));
            speed
                .ns_per_byte
                .into_iter()
                .for_each(|ns| ns_per_byte.add(ns));
        }
        Self {
            latency_ns: latency_ns.get(),
            ns_per_byte: ns_per_byte.get(),
        }
    }

    /// Whether it is no slower than `other`, by latency if both have one, and else by bandwidth.
    pub fn keeps_up_with(self, other: Self) -> Option<bool> {
        let costs = self
            .latency_ns
            .zip(other.latency_ns)
            .or(self.ns_per_byte.zip(other.ns_per_byte));
        costs.map(|(own, others)| own <= Self::ALIKE * others)
    }
}

/// What one read from the device would cost.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Price {
    /// How long its reader would wait.
    pub latency_ns: f64,
    /// How long it would keep the device from other reads.
    pub device_ns: f64,
}

#[derive(Debug)]
pub(super) struct Cost {
    pub configured: ConfiguredCost,
    latency_ns: Mean,
    /// The time between completions of small reads while the device is busy.
    request_ns: Mean,
    ns_per_byte: Mean,
}

impl Cost {
    pub fn new(configured: ConfiguredCost) -> Self {
        Self {
            configured,
            latency_ns: Mean::default(),
            request_ns: Mean::default(),
            ns_per_byte: Mean::default(),
        }
    }

    /// Learns from a fill that took `latency_ns` and ended `device_ns` after the one before.
    /// Only one that was `alone` shows the device's own latency.
    pub fn measure(
        &mut self,
        bytes: usize,
        block_bytes: usize,
        latency_ns: u64,
        device_ns: u64,
        alone: bool,
    ) {
        let small = bytes < LARGE_BYTES || bytes == block_bytes;
        let ceiling_ns = self.latency_ns.get().map_or(f64::MAX, |known| {
            known.max(1000.0) * OUTLIER * bytes.div_ceil(LARGE_BYTES) as f64
        });
        let device_ns = (device_ns as f64).min(ceiling_ns);
        if small && alone || self.latency_ns.get().is_none() {
            self.latency_ns.add((latency_ns as f64).min(ceiling_ns));
        }
        if small {
            self.request_ns.add(device_ns);
        }
        if bytes >= LARGE_BYTES {
            self.ns_per_byte.add(device_ns / bytes as f64);
        }
    }

    /// Whether the device would get through so many small reads in twice the time of one. That
    /// many keep it busy, however many it works on at once.
    pub fn is_short_queue(&self, reads: u32) -> bool {
        let measured = self.latency_ns.get().zip(self.request_ns.get());
        measured.is_some_and(|(latency_ns, request_ns)| {
            f64::from(reads + 1) * request_ns <= 2.0 * latency_ns
        })
    }

    /// Among how many workers the bandwidth of a [price](Self::price) has to be divided. A
    /// configured one is the whole device's, whereas each worker measures what the others leave it.
    pub fn sharers(&self, workers: usize) -> f64 {
        self.configured.ns_per_byte.map_or(1.0, |_| workers as f64)
    }

    pub fn speed(&self) -> Speed {
        let sure = |mean: Mean| (mean.samples >= Speed::LEAST_SAMPLES).then_some(mean.value);
        Speed {
            latency_ns: sure(self.latency_ns),
            ns_per_byte: sure(self.ns_per_byte),
        }
    }

    pub fn price(&self, blocks: u32, block_bytes: usize) -> Price {
        let latency_ns = self
            .configured
            .latency_ns
            .or(self.latency_ns.get())
            .unwrap_or(ASSUMED_LATENCY_NS);
        let ns_per_byte = self
            .configured
            .ns_per_byte
            .or(self.ns_per_byte.get())
            .unwrap_or(ASSUMED_NS_PER_BYTE);
        let block_ns = ns_per_byte * block_bytes as f64;
        let request_ns = match self.configured.ns_per_byte {
            Some(_) => 0.0,
            None => self.request_ns.get().unwrap_or(latency_ns).min(latency_ns),
        };
        Price {
            latency_ns: latency_ns + f64::from(blocks - 1) * block_ns,
            device_ns: request_ns.max(f64::from(blocks) * block_ns),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_lowers_the_device_time_but_not_the_latency() {
        let mut cost = Cost::new(ConfiguredCost::default());
        cost.measure(4096, 4096, 80_000, 80_000, true);
        assert_eq!(
            cost.price(1, 4096),
            Price {
                latency_ns: 80_000.0,
                device_ns: 80_000.0
            }
        );
        (0..5000).for_each(|_| cost.measure(4096, 4096, 320_000, 10_000, false));
        let price = cost.price(1, 4096);
        assert_eq!(
            (price.latency_ns, price.device_ns.round()),
            (80_000.0, 10_000.0)
        );
    }

    #[test]
    fn a_scan_does_not_make_small_reads_look_cheap() {
        let mut cost = Cost::new(ConfiguredCost::default());
        cost.measure(4096, 4096, 80_000, 80_000, true);
        (0..1000).for_each(|_| cost.measure(1 << 18, 4096, 1 << 17, 1 << 17, true));
        assert_eq!(
            cost.price(1, 4096),
            Price {
                latency_ns: 80_000.0,
                device_ns: 80_000.0
            }
        );
        assert_eq!(
            cost.price(64, 4096),
            Price {
                latency_ns: 80_000.0 + 63.0 * 2048.0,
                device_ns: 131_072.0
            }
        );
    }

    #[test]
    fn an_origin_keeps_up_with_flash_only_once_both_are_measured_and_alike() {
        let speed = |latency_ns, samples| {
            let mut cost = Cost::new(ConfiguredCost::default());
            (0..samples).for_each(|_| cost.measure(4096, 4096, latency_ns, latency_ns, true));
            cost.speed()
        };
        let flash = speed(80_000, 16);
        let origins = [
            speed(50_000, 15),
            speed(50_000, 16),
            speed(100_000, 16),
            speed(101_000, 16),
        ];
        assert_eq!(
            origins.map(|origin| origin.keeps_up_with(flash)),
            [None, Some(true), Some(true), Some(false)]
        );
    }

    #[test]
    fn one_stall_barely_moves_the_price() {
        let mut cost = Cost::new(ConfiguredCost::default());
        (0..200).for_each(|_| cost.measure(4096, 4096, 80_000, 80_000, true));
        cost.measure(4096, 4096, 30_000_000_000, 30_000_000_000, true);
        assert_eq!(cost.price(1, 4096).latency_ns, 84_375.0);
    }

    #[test]
    fn configured_figures_replace_the_measured() {
        let mut cost = Cost::new(ConfiguredCost {
            latency_ns: Some(2e6),
            ns_per_byte: Some(10.0),
        });
        cost.measure(4096, 4096, 80_000, 80_000, true);
        assert_eq!(
            cost.price(2, 4096),
            Price {
                latency_ns: 2_040_960.0,
                device_ns: 81_920.0
            }
        );
    }
}
