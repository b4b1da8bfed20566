//! Figures as people read and write them.

use std::time::Duration;

/// Stands where there is no figure.
pub const NONE: &str = "-";

/// Exact below 100,000, and else to three or four digits: `99999`, `123k`, `12.3M`.
pub fn count(number: u64) -> String {
    match number as f64 {
        ..1e5 => number.to_string(),
        n @ ..999.5e3 => format!("{:.0}k", n / 1e3),
        n @ ..999.95e6 => format!("{:.1}M", n / 1e6),
        n => format!("{:.1}G", n / 1e9),
    }
}

pub fn percent(fraction: Option<f64>) -> String {
    fraction.map_or(NONE.into(), |fraction| format!("{:.1}%", fraction * 100.0))
}

/// `part` as a fraction of `whole`, if there is any.
pub fn fraction(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

pub fn nanos(ns: u64) -> String {
    match ns as f64 {
        ..1e3 => format!("{ns} ns"),
        ns @ ..1e6 => format!("{:.1} us", ns / 1e3),
        ns @ ..1e9 => format!("{:.1} ms", ns / 1e6),
        ns => format!("{:.1} s", ns / 1e9),
    }
}

/// A long time, in its two largest units.
pub fn age(seconds: f64) -> String {
    match seconds as u64 {
        s @ ..60 => format!("{s}s"),
        s @ ..3600 => format!("{}m {}s", s / 60, s % 60),
        s @ ..86400 => format!("{}h {}m", s / 3600, s / 60 % 60),
        s => format!("{}d {}h", s / 86400, s / 3600 % 24),
    }
}

pub fn plural(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Reads `500ms` or `5m`. A number alone is seconds, as it is to `sleep` and `top`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&text.to_lowercase()).ok(),
    };
    let range = Duration::from_millis(10)..=Duration::from_secs(365 * 86400);
    let duration = duration.filter(|duration| range.contains(duration));
    duration.ok_or_else(|| "give a time from 10ms to a year, such as 2s or 5m".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_stay_short() {
        let counts = [99_999, 123_456, 999_999, 12_345_678, 5 << 30].map(count);
        assert_eq!(counts, ["99999", "123k", "1.0M", "12.3M", "5.4G"]);
        let times = [708, 74_000, 2_500_000].map(nanos);
        assert_eq!(times, ["708 ns", "74.0 us", "2.5 ms"]);
        assert_eq!([59.9, 3725.0, 9e4].map(age), ["59s", "1h 2m", "1d 1h"]);
    }

    #[test]
    fn a_duration_without_a_unit_is_seconds() {
        assert_eq!(parse_duration("0.5"), Ok(Duration::from_millis(500)));
        assert_eq!(parse_duration("5M"), Ok(Duration::from_secs(300)));
        for bad in ["0", "-1", "nan", "soon", "1e30"] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }
}
