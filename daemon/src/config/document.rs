//! Reads the configuration file into a flat list of keys, values and line numbers.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::values::{folded, unknown};

const MAX_BYTES: u64 = 1 << 20;

const TABLES: [&str; 3] = ["tenant", "knobs", "flash"];

const LISTS: [&str; 2] = ["cpus", "spdk_libraries"];

/// One `key = value`, as it was written.
pub(super) struct Entry {
    pub line: usize,
    /// `table.key` for a key in a table other than a tenant's.
    pub key: String,
    pub text: String,
}

/// One `[[tenant]]`.
pub(super) struct Section {
    pub line: usize,
    pub entries: Vec<Entry>,
}

/// What is wrong, and on which line.
pub(super) type Fault = (usize, String);

#[derive(Default)]
pub(super) struct Document {
    pub general: Vec<Entry>,
    pub tenants: Vec<Section>,
}

/// The file's text, from UTF-8 or UTF-16 and with any line ending.
pub(super) fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read it: {error}"))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err("it is over 1 MiB, the limit for a configuration file".into());
    }
    // A TOML file starts with an ASCII character, so UTF-16 shows even without its mark.
    let unmarked = match bytes[..] {
        [1..=127, 0, ..] => Some(encoding_rs::UTF_16LE),
        [0, 1..=127, ..] => Some(encoding_rs::UTF_16BE),
        _ => None,
    };
    let mut decoded = Vec::new();
    DecodeReaderBytesBuilder::new()
        .encoding(unmarked)
        .build(&bytes[..])
        .read_to_end(&mut decoded)
        .map_err(|error| format!("cannot decode it: {error}"))?;
    let text = String::from_utf8_lossy(&decoded);
    if text.contains('\0') {
        return Err("it is not text in UTF-8 or UTF-16; save it as UTF-8".into());
    }
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    Ok(text.split_inclusive('\n').map(plain_spaces).collect())
}

/// A line pasted from a web page may have no-break spaces before its value.
fn plain_spaces(line: &str) -> String {
    let (bare, quoted) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
    bare.replace('\u{a0}', " ") + quoted
}

impl Document {
    pub fn parse(text: &str) -> Result<Self, Fault> {
        let lines = Lines::of(text);
        let table = DeTable::parse(text).map_err(|error| {
            let line = lines.at(error.span().map_or(0, |span| span.start));
            let source = text.lines().nth(line - 1).unwrap_or_default();
            (line, syntax_error(source, error.message()))
        })?;
        let mut document = Self::default();
        for (key, value) in table.get_ref() {
            let (line, key) = (lines.at(key.span().start), key.get_ref().as_ref());
            match (folded(key).as_str(), value.get_ref()) {
                ("tenant" | "tenants", DeValue::Array(tenants)) => {
                    for tenant in tenants.iter() {
                        document.tenants.push(lines.section(tenant)?);
                    }
                }
                ("tenant" | "tenants", _) => {
                    return Err((line, "start each tenant with [[tenant]]".into()));
                }
                (name, DeValue::Table(table)) if TABLES.contains(&name) => {
                    let entries = lines.entries(table, &format!("{name}."))?;
                    document.general.extend(entries);
                }
                (_, value) if holds_table(value) => {
                    return Err((line, unknown("table", key, &TABLES)));
                }
                (_, value) => document.general.push(entry(line, key.into(), value)?),
            }
        }
        document.general.sort_by_key(|entry| entry.line);
        document.tenants.sort_by_key(|tenant| tenant.line);
        Ok(document)
    }
}

/// The offsets of a text's line breaks.
struct Lines(Vec<usize>);

impl Lines {
    fn of(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(at, _)| at).collect())
    }

    fn at(&self, offset: usize) -> usize {
        self.0.partition_point(|&end| end < offset) + 1
    }

    fn section(&self, tenant: &Spanned<DeValue<'_>>) -> Result<Section, Fault> {
        let line = self.at(tenant.span().start);
        let DeValue::Table(table) = tenant.get_ref() else {
            return Err((line, "start each tenant with [[tenant]]".into()));
        };
        let entries = self.entries(table, "")?;
        Ok(Section { line, entries })
    }

    fn entries(&self, table: &DeTable<'_>, prefix: &str) -> Result<Vec<Entry>, Fault> {
        let mut entries = Vec::new();
        for (key, value) in table {
            let name = format!("{prefix}{}", key.get_ref());
            entries.push(entry(self.at(key.span().start), name, value.get_ref())?);
        }
        entries.sort_by_key(|entry| entry.line);
        Ok(entries)
    }
}

fn holds_table(value: &DeValue<'_>) -> bool {
    match value {
        DeValue::Array(items) => items.iter().any(|item| holds_table(item.get_ref())),
        value => value.is_table(),
    }
}

fn entry(line: usize, key: String, value: &DeValue<'_>) -> Result<Entry, Fault> {
    let list = value.is_array() && !LISTS.iter().any(|list| folded(&key).ends_with(list));
    let why = match text_of(value) {
        Some(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            "the value is not valid UTF-8; save the file as UTF-8"
        }
        Some(text) if !list => return Ok(Entry { line, key, text }),
        _ => "it takes one string, number or boolean",
    };
    Err((line, format!("{}: {why}", key.escape_debug())))
}

fn text_of(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(n) => Some(
            i128::from_str_radix(n.as_str(), n.radix())
                .ok()?
                .to_string(),
        ),
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(truth) => Some(truth.to_string()),
        DeValue::Array(items) => {
            let items: Option<Vec<_>> = items.iter().map(|i| text_of(i.get_ref())).collect();
            Some(items?.join(","))
        }
        DeValue::Datetime(_) | DeValue::Table(_) => None,
    }
}

/// Quotes the line, and mends the commonest slip: text without straight quotes.
fn syntax_error(line: &str, message: &str) -> String {
    if line.contains(char::REPLACEMENT_CHARACTER) {
        return "the line is not valid UTF-8; save the file as UTF-8".into();
    }
    let message = message.lines().next().unwrap_or_default();
    let shown: String = line.trim().chars().take(80).collect();
    if let Some((key, value)) = shown.split_once('=') {
        let value = value.split('#').next().unwrap_or_default().trim();
        let bare = !value.is_empty() && !value.starts_with(['"', '\'', '[', '{']);
        if bare && DeValue::parse(value).is_err() {
            let key = key.trim().escape_debug();
            let value = value.trim_matches(['“', '”', '‘', '’']);
            return format!("{key}: the value needs straight quotes, as in {key} = {value:?}");
        }
    }
    format!("{message}, in {shown:?}")
}
