//! Keeps names as plain text, whatever characters they hold.

use std::fmt::Write;

/// Whether a terminal would act on the character, or hide it.
fn is_active(c: char) -> bool {
    c.is_control()
        || matches!(
            c,
            '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}'
        )
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

/// A name with its control characters spelled out. Different names stay different.
///
/// ```
/// assert_eq!(frcache_operator::plain("a\n\x1b[2Jé"), r"a\u{a}\u{1b}[2Jé");
/// ```
pub fn plain(name: &str) -> String {
    let mut text = String::with_capacity(name.len());
    for (at, c) in name.char_indices() {
        if is_active(c) || name[at..].starts_with("\\u{") {
            text.extend(c.escape_unicode());
        } else {
            text.push(c);
        }
    }
    text
}

/// A message with its control characters spelled out, and any escapes that it has left as they are.
pub fn plain_message(message: &str) -> String {
    let parts: Vec<String> = message.split('\\').map(plain).collect();
    parts.join("\\")
}

/// The same JSON, with the control characters that JSON allows in a string escaped too.
pub fn plain_json(json: &str) -> String {
    let mut text = String::with_capacity(json.len());
    for c in json.chars() {
        if c >= ' ' && is_active(c) {
            // Writing to a string cannot fail.
            let _ = write!(text, "\\u{:04x}", u32::from(c));
        } else {
            text.push(c);
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_spells_an_escape_differs_from_the_escaped_name() {
        assert_ne!(plain("\n"), plain(r"\u{a}"));
        assert_eq!(plain(r"a\x2db.slice"), r"a\x2db.slice");
    }

    #[test]
    fn json_keeps_its_value_and_loses_its_raw_controls() {
        let name = "a\u{9b}\u{202e}\u{7f}\n\\é";
        let json = plain_json(&serde_json::to_string(name).unwrap());
        assert_eq!(json, r#""a\u009b\u202e\u007f\n\\é""#);
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), name);
    }
}
