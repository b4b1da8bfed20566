//! Splits a line into fields, and reads numbers from them.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};

use super::lines::quoted;

/// What may stand between the fields of a table, in the order in which they are tried.
pub const DELIMITERS: [char; 5] = [',', ';', '\t', '|', ' '];

/// The trimmed fields of a line of CSV. A quoted field may hold delimiters, but not line breaks.
pub fn split(line: &str, delimiter: char) -> impl Iterator<Item = Result<Cow<'_, str>>> {
    let mut rest = Some(line);
    std::iter::from_fn(move || {
        let text = rest.take()?.trim_start_matches(' ');
        Some(field(text, delimiter).map(|(field, after)| {
            rest = after;
            field
        }))
    })
}

/// The first field of `text`, and what follows its delimiter.
fn field(text: &str, delimiter: char) -> Result<(Cow<'_, str>, Option<&str>)> {
    fn cut(text: &str, delimiter: char) -> (&str, Option<&str>) {
        match text.bytes().position(|byte| char::from(byte) == delimiter) {
            Some(at) => (text[..at].trim(), Some(&text[at + 1..])),
            None => (text.trim(), None),
        }
    }
    let Some(inside) = text.strip_prefix('"') else {
        let (field, after) = cut(text, delimiter);
        return Ok((field.into(), after));
    };
    let mut end = 0;
    loop {
        end += inside[end..].find('"').context("a quote is not closed")?;
        if !inside[end + 1..].starts_with('"') {
            break;
        }
        end += 2;
    }
    let (stray, after) = cut(&inside[end + 1..], delimiter);
    ensure!(
        stray.is_empty(),
        "{} follows a closing quote",
        quoted(stray)
    );
    let field = inside[..end].trim();
    Ok((
        if field.contains('"') {
            field.replace("\"\"", "\"").into()
        } else {
            field.into()
        },
        after,
    ))
}

/// The words of a line of numbers, whatever a spreadsheet put between and around them.
pub fn words(line: &str) -> impl Iterator<Item = &str> {
    let mut rest = line;
    std::iter::from_fn(move || {
        loop {
            // Nearly every word is digits, which need no decoding.
            let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
            let (word, after) = match rest.as_bytes().get(digits) {
                None => (rest, ""),
                Some(b' ') => (&rest[..digits], &rest[digits + 1..]),
                Some(_) => rest.split_once(is_gap).unwrap_or((rest, "")),
            };
            rest = after;
            if !word.is_empty() || rest.is_empty() {
                return Some(word).filter(|word| !word.is_empty());
            }
        }
    })
    .take_while(|word| !word.starts_with('#'))
    .fuse()
}

fn is_gap(c: char) -> bool {
    c.is_whitespace() || matches!(c, ',' | ';' | '|' | '"')
}

/// A whole number, perhaps as a spreadsheet's `7.0` or R's `1e+05`. `1.000` may be a thousand and
/// `1.23E+11` has lost digits, so those are refused.
pub fn number(what: &str, text: &str) -> Result<u64> {
    let unpadded = || {
        let (digits, zeros) = text.split_once(['.', ','])?;
        digits.parse().ok().filter(|_| matches!(zeros, "0" | "00"))
    };
    let scaled = || {
        let (digits, power) = text.split_once(['e', 'E'])?;
        10u64
            .checked_pow(power.parse().ok()?)?
            .checked_mul(digits.parse().ok()?)
    };
    match text.parse().ok().or_else(unpadded).or_else(scaled) {
        Some(number) => Ok(number),
        None if text.is_empty() => bail!("the {what} is missing"),
        None => bail!(
            "the {what} must be a whole number in plain digits, not {}",
            quoted(text)
        ),
    }
}
