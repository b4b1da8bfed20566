//! Sizes as people write and read them.

const UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/// Why a text is not a size.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a size: {reason}")]
pub struct SizeError {
    text: String,
    reason: &'static str,
}

/// Reads a number of bytes. Every unit is a power of 1024, in any letter case.
///
/// ```
/// # use frcache_operator::parse_size;
/// assert_eq!(parse_size("1.5 gb"), Ok(3 << 29));
/// ```
pub fn parse_size(text: &str) -> Result<u64, SizeError> {
    parse(text, None)
}

/// As [`parse_size`], and also reads a percentage of `whole`, such as `25%`.
pub fn parse_size_within(text: &str, whole: u64) -> Result<u64, SizeError> {
    parse(text, Some(whole))
}

fn parse(text: &str, whole: Option<u64>) -> Result<u64, SizeError> {
    let fail = |reason| SizeError {
        text: text.to_owned(),
        reason,
    };
    if text.contains(',') {
        return Err(fail("a comma is ambiguous; write 1.5G or 1500M"));
    }
    let trimmed = text.trim();
    let digits = trimmed
        .find(|c: char| !c.is_ascii_digit() && c != '.' && c != '_')
        .unwrap_or(trimmed.len());
    let (number, unit) = trimmed.split_at(digits);
    let (numerator, denominator) =
        decimal(number).ok_or_else(|| fail("write a number and a unit, such as 512M or 4GiB"))?;

    let unit = unit.trim_start().to_ascii_lowercase();
    let bytes = if unit == "%" {
        let whole = whole.ok_or_else(|| fail("a percentage has no meaning here"))?;
        if numerator > 100 * denominator {
            return Err(fail("it is more than 100%"));
        }
        numerator * u128::from(whole) / (100 * denominator)
    } else {
        let power = power_of(&unit).ok_or_else(|| fail("the units are K, M, G, T and P"))?;
        if power == 0 && numerator % denominator != 0 {
            return Err(fail("a fraction needs a unit, such as 1.5G"));
        }
        (numerator << (10 * power)) / denominator
    };
    u64::try_from(bytes).map_err(|_| fail("it is too large"))
}

/// A decimal number as an exact fraction.
fn decimal(number: &str) -> Option<(u128, u128)> {
    let number = number.replace('_', "");
    let (integer, fraction) = number.split_once('.').unwrap_or((&number, ""));
    let numerator: u64 = format!("{integer}{fraction}").parse().ok()?;
    let denominator = 10u64.checked_pow(u32::try_from(fraction.len()).ok()?)?;
    Some((numerator.into(), denominator.into()))
}

fn power_of(unit: &str) -> Option<usize> {
    if matches!(unit, "" | "b" | "byte" | "bytes") {
        return Some(0);
    }
    let mut letters = unit.chars();
    let power = "kmgtp".find(letters.next()?)? + 1;
    matches!(letters.as_str(), "" | "b" | "i" | "ib").then_some(power)
}

/// Writes a number of bytes for a person, to about three digits: `800 KiB`, `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    let mut value = bytes as f64;
    let mut unit = 0;
    while value >= 1023.5 && unit + 1 < UNITS.len() {
        value /= 1024.0;
        unit += 1;
    }
    let number = format!("{value:.*}", usize::from(value < 100.0));
    format!("{} {}", number.trim_end_matches(".0"), UNITS[unit])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_size_gives_the_same_bytes() {
        let spellings = "4G|4 GiB|4gb|4Gi| 4\u{a0}GB |4096m|4.0g|4_294_967_296|4294967296 bytes";
        for text in spellings.split('|') {
            assert_eq!(parse_size(text), Ok(4 << 30), "{text}");
        }
        assert_eq!(parse_size(".5k"), Ok(512));
        assert_eq!(parse_size_within("12.5 %", 8 << 30), Ok(1 << 30));
    }

    #[test]
    fn what_is_not_a_size_is_refused_with_the_reason() {
        for (text, reason) in [
            ("", "a number and a unit"),
            ("-1G", "a number and a unit"),
            ("1.2.3M", "a number and a unit"),
            ("1,5G", "comma"),
            ("4 gallons", "the units are"),
            ("1.5", "needs a unit"),
            ("99999999P", "too large"),
            ("25%", "no meaning here"),
        ] {
            let error = parse_size(text).unwrap_err().to_string();
            assert!(error.contains(reason), "{text}: {error}");
        }
        assert!(parse_size_within("100.1%", 1000).is_err());
    }

    #[test]
    fn sizes_are_written_to_about_three_digits() {
        let written = [0, 100, 800 << 10, (1 << 20) - 1, 3 << 29].map(format_size);
        assert_eq!(written, ["0 B", "100 B", "800 KiB", "1 MiB", "1.5 GiB"]);
    }
}
