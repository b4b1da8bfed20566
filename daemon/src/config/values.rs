//! Reads each kind of value from text. An error says what is wrong, and the caller says where.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use frcache_operator::parse_size;
use nix::unistd::Group;

use super::machine;

pub(super) type Parsed<T> = Result<T, String>;

/// A name, whatever its letter case and however its words are joined.
pub(super) fn folded(name: &str) -> String {
    name.trim().to_lowercase().replace(['-', ' '], "_")
}

/// Says that `name` is not a known `kind`, and offers the nearest one, or else all of them.
pub(crate) fn unknown(kind: &str, name: &str, known: &[impl AsRef<str>]) -> String {
    let known: Vec<&str> = known.iter().map(AsRef::as_ref).collect();
    let wanted = folded(name);
    let likeness = |candidate: &str| strsim::jaro_winkler(&wanted, &folded(candidate));
    let nearest = known
        .iter()
        .filter(|candidate| likeness(candidate) > 0.8)
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest {
        Some(meant) => format!("unknown {kind} {name:?}; did you mean {meant:?}?"),
        None if known.len() > 40 => format!("unknown {kind} {name:?}"),
        None => format!("unknown {kind} {name:?}; choose from {}", known.join(", ")),
    }
}

/// An empty value, `auto` or `none` unsets a key that is optional.
pub(super) fn optional<T>(text: &str, parse: impl Fn(&str) -> Parsed<T>) -> Parsed<Option<T>> {
    match folded(text).as_str() {
        "" | "auto" | "none" => Ok(None),
        _ => parse(text).map(Some),
    }
}

pub(super) fn policy<T: FromStr + Display>(text: &str, all: &[T]) -> Parsed<T> {
    text.trim().parse().map_err(|_| {
        let names: Vec<String> = all.iter().map(T::to_string).collect();
        unknown("policy", text, &names)
    })
}

pub(super) fn boolean(text: &str) -> Parsed<bool> {
    match folded(text).as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("{text:?} is neither true nor false")),
    }
}

pub(super) fn number<T>(text: &str, range: RangeInclusive<T>) -> Parsed<T>
where
    T: FromStr + PartialOrd + Display,
{
    let (least, most) = (range.start(), range.end());
    let number = text.trim().parse().ok().filter(|n| range.contains(n));
    number.ok_or_else(|| format!("{text:?} is not a number from {least} to {most}"))
}

pub(super) fn size(text: &str) -> Parsed<u64> {
    parse_size(text).map_err(|error| error.to_string())
}

pub(super) fn block_size(text: &str) -> Parsed<u32> {
    u32::try_from(size(text)?)
        .ok()
        .filter(|bytes| bytes.is_power_of_two() && (4 << 10..=1 << 20).contains(bytes))
        .ok_or_else(|| format!("{text:?} is not a power of two from 4KiB to 1MiB"))
}

/// Bytes a second: `500M`, or `500 MB/s`.
pub(super) fn bandwidth(text: &str) -> Parsed<u64> {
    let per_second = text.trim().trim_end_matches("/s").trim_end_matches("/S");
    match size(per_second)? {
        ..1024 => Err(format!(
            "{text:?} is under 1KiB/s; write it as \"500MiB/s\""
        )),
        bytes => Ok(bytes),
    }
}

pub(super) fn duration(text: &str, longest: Duration) -> Parsed<Duration> {
    // Lower case also makes `5M` five minutes, where humantime would read months.
    let lower = text.trim().to_lowercase().replace(['µ', 'μ'], "u");
    match humantime::parse_duration(&lower) {
        Ok(duration) if duration <= longest => Ok(duration),
        Ok(_) => Err(format!(
            "{text:?} is longer than the limit of {}",
            humantime::format_duration(longest)
        )),
        Err(_) => Err(format!(
            "{text:?} is not a duration; write a number and a unit, such as 200us or 30s"
        )),
    }
}

pub(super) fn path(text: &str) -> Parsed<PathBuf> {
    if text.is_empty() || text.contains('\0') {
        return Err(format!("{text:?} is not a path"));
    }
    Ok(text.into())
}

pub(super) fn paths(text: &str) -> Parsed<Vec<PathBuf>> {
    text.split_terminator(',').map(path).collect()
}

/// A list such as `2,4-6`.
pub(super) fn cpus(text: &str) -> Parsed<Vec<usize>> {
    let last_cpu = machine::cpu_count().min(libc::CPU_SETSIZE as u64) as usize - 1;
    let mut cpus = Vec::new();
    for item in text.split([',', ' ']).filter(|item| !item.is_empty()) {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let first = number(first, 0..=last_cpu)?;
        for cpu in first..=number(last, first..=last_cpu)? {
            if cpus.contains(&cpu) {
                return Err(format!("CPU {cpu} is listed twice"));
            }
            cpus.push(cpu);
        }
    }
    Ok(cpus)
}

pub(super) fn group(text: &str) -> Parsed<u32> {
    text.parse().or_else(|_| match Group::from_name(text) {
        Ok(Some(group)) => Ok(group.gid.as_raw()),
        Ok(None) => Err(format!("there is no group {text:?}; add it with groupadd")),
        Err(error) => Err(format!("cannot look up the group {text:?}: {error}")),
    })
}

/// An address and a port. A port alone is on loopback.
pub(super) fn address(text: &str) -> Parsed<SocketAddr> {
    let lower = folded(text);
    match lower.strip_prefix("localhost:").unwrap_or(&lower).parse() {
        Ok(port) => Ok(SocketAddr::from((Ipv4Addr::LOCALHOST, port))),
        Err(_) => lower.parse().map_err(|_| {
            format!("{text:?} is not an address and a port, such as \"127.0.0.1:9477\"")
        }),
    }
}

pub(super) fn tenant_name(text: &str) -> Parsed<String> {
    let name = text.trim();
    if name.is_empty() || name.len() > 128 {
        return Err("a tenant's name has from 1 to 128 bytes".into());
    }
    if name.starts_with('/') || name.contains(':') {
        return Err(format!(
            "{name:?} starts with \"/\" or holds \":\", as only unconfigured tenants' names may"
        ));
    }
    Ok(name.to_owned())
}

/// A path as `/proc/PID/cgroup` shows it. One copied from the v2 file system is understood too.
pub(super) fn cgroup(text: &str) -> Parsed<String> {
    let text = text.trim();
    let text = text.strip_prefix("0::").unwrap_or(text);
    if !text.starts_with('/') {
        return Err(format!(
            "{text:?} must start with \"/\", as in /proc/PID/cgroup, such as \"/system.slice/postgresql.service\""
        ));
    }
    if text.contains('*') {
        return Err(format!(
            "{text:?} has a wildcard; give the parent, which covers every cgroup below it"
        ));
    }
    let parts: Vec<&str> = text
        .split('/')
        .filter(|p| !matches!(*p, "" | "."))
        .collect();
    let below = match &parts[..] {
        ["sys", "fs", "cgroup", "unified", rest @ ..] | ["sys", "fs", "cgroup", rest @ ..] => rest,
        all => all,
    };
    Ok(format!("/{}", below.join("/")))
}
