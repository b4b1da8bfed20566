//! Zipf's distribution, in constant time and space.

use fastrand::Rng;

/// Draws ranks from 0, rank `r` with a probability in proportion to `(r + 1)^-exponent`.
///
/// The method is rejection-inversion (Hörmann and Derflinger, 1996): invert the integral of the
/// continuous curve, round, and reject the sliver by which the curve overstates that rank.
#[derive(Clone, Debug)]
pub struct Zipf {
    ranks: f64,
    exponent: f64,
    area_start: f64,
    area_end: f64,
    /// A point no further than this below its rank is accepted without a second look.
    sure_distance: f64,
}

impl Zipf {
    /// A distribution over `ranks` ranks, at least one. An exponent of 0 makes it uniform.
    pub fn new(ranks: u64, exponent: f64) -> Self {
        assert!(ranks > 0 && exponent >= 0.0);
        let mut zipf = Self {
            ranks: ranks as f64,
            exponent,
            area_start: 0.0,
            area_end: 0.0,
            sure_distance: 0.0,
        };
        zipf.area_start = zipf.area(1.5) - 1.0;
        zipf.area_end = zipf.area(zipf.ranks + 0.5);
        zipf.sure_distance = 2.0 - zipf.point(zipf.area(2.5) - zipf.height(2.0));
        zipf
    }

    /// Draws a rank.
    pub fn sample(&self, rng: &mut Rng) -> u64 {
        loop {
            let area = self.area_start + rng.f64() * (self.area_end - self.area_start);
            let point = self.point(area);
            let rank = ((point + 0.5) as u64 as f64).clamp(1.0, self.ranks);
            if rank - point <= self.sure_distance
                || area >= self.area(rank + 0.5) - self.height(rank)
            {
                return rank as u64 - 1;
            }
        }
    }

    /// The probability of each rank, in order.
    pub fn probabilities(&self) -> Vec<f64> {
        let heights = (1..=self.ranks as u64).map(|rank| self.height(rank as f64));
        let total: f64 = heights.clone().sum();
        heights.map(|height| height / total).collect()
    }

    fn height(&self, point: f64) -> f64 {
        point.powf(-self.exponent)
    }

    /// The integral of `height` from 1 to `point`.
    fn area(&self, point: f64) -> f64 {
        match 1.0 - self.exponent {
            power if power.abs() < 1e-6 => point.ln(),
            power => (point.powf(power) - 1.0) / power,
        }
    }

    /// The inverse of `area`.
    fn point(&self, area: f64) -> f64 {
        match 1.0 - self.exponent {
            power if power.abs() < 1e-6 => area.exp(),
            power => (1.0 + area * power).powf(power.recip()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_rank_is_drawn_as_often_as_its_probability_says() {
        const DRAWS: usize = 200_000;
        for (ranks, exponent) in [
            (1, 0.9),
            (20, 0.0),
            (20, 0.5),
            (20, 1.0),
            (50, 1.1),
            (5, 3.0),
        ] {
            let zipf = Zipf::new(ranks, exponent);
            let mut rng = Rng::with_seed(7);
            let mut counts = vec![0.0; ranks as usize];
            (0..DRAWS).for_each(|_| counts[zipf.sample(&mut rng) as usize] += 1.0);
            for (count, probability) in counts.iter().zip(zipf.probabilities()) {
                let expected = probability * DRAWS as f64;
                assert!(
                    (count - expected).abs() < 4.5 * expected.sqrt(),
                    "{ranks} ranks at {exponent}"
                );
            }
        }
    }
}
