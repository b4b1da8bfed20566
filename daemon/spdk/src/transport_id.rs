//! The name of a namespace, in SPDK's `key:value` words.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use crate::{Error, bail};

const KEYS: [&str; 9] = [
    "trtype", "traddr", "adrfam", "trsvcid", "subnqn", "hostnqn", "ns", "timeout", "bounce",
];
const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
pub(crate) const MAX_NQN_BYTES: usize = 223;

/// Exactly one controller, and how to use it.
///
/// SPDK reads a missing address as "every controller" and ignores a misspelt key. This refuses both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TransportId {
    pub(crate) address: Address,
    pub(crate) host_nqn: Option<String>,
    pub(crate) namespace: Option<u32>,
    pub(crate) timeout: Duration,
    pub(crate) bounce: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Address {
    Pcie(String),
    Tcp {
        host: IpAddr,
        port: u16,
        nqn: String,
    },
}

impl TransportId {
    /// Whether `text` is meant as a transport id, valid or not, rather than as a path.
    pub fn is_meant_by(text: &str) -> bool {
        text.split_whitespace()
            .filter_map(|word| word.split_once([':', '=']))
            .any(|(key, _)| {
                ["trtype", "traddr"]
                    .iter()
                    .any(|known| key.eq_ignore_ascii_case(known))
            })
    }

    /// `PCIe` or `TCP`.
    pub fn transport(&self) -> &'static str {
        match self.address {
            Address::Pcie(_) => "PCIe",
            Address::Tcp { .. } => "TCP",
        }
    }

    /// The words that SPDK's own parser gets.
    pub(crate) fn for_spdk(&self) -> CString {
        let text = match &self.address {
            Address::Pcie(address) => format!("trtype:PCIe traddr:{address}"),
            Address::Tcp { host, port, nqn } => {
                let family = if host.is_ipv4() { "IPv4" } else { "IPv6" };
                format!("trtype:TCP adrfam:{family} traddr:{host} trsvcid:{port} subnqn:{nqn}")
            }
        };
        CString::new(text).expect("parsing refuses NUL")
    }
}

impl FromStr for TransportId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut fields = Fields::split(text)?;
        let address = match fields.required("trtype")?.to_ascii_lowercase().as_str() {
            "pcie" => Address::Pcie(pci_address(fields.required("traddr")?)?),
            "tcp" => tcp_address(&mut fields)?,
            other => bail!("trtype is {other:?}; it must be PCIe or TCP"),
        };
        let id = Self {
            address,
            host_nqn: fields
                .0
                .remove("hostnqn")
                .map(|name| nqn("hostnqn", name))
                .transpose()?,
            namespace: fields.number("ns", u32::MAX - 1)?,
            timeout: Duration::from_secs(fields.number("timeout", 3600)?.unwrap_or(10).into()),
            bounce: match fields
                .0
                .remove("bounce")
                .map(str::to_ascii_lowercase)
                .as_deref()
            {
                None | Some("no" | "false") => false,
                Some("yes" | "true") => true,
                Some(other) => bail!("bounce is {other:?}; it must be yes or no"),
            },
        };
        match fields.0.keys().next() {
            Some(key) => bail!("{key} has no meaning for {}; remove it", id.transport()),
            None => Ok(id),
        }
    }
}

struct Fields<'a>(BTreeMap<&'static str, &'a str>);

impl<'a> Fields<'a> {
    fn split(text: &'a str) -> Result<Self, Error> {
        let mut fields = BTreeMap::new();
        for word in text.split_whitespace() {
            let Some((key, value)) = word.split_once([':', '=']).filter(|(_, v)| !v.is_empty())
            else {
                bail!("{word:?} is not of the form key:value");
            };
            let Some(key) = KEYS
                .into_iter()
                .find(|known| key.eq_ignore_ascii_case(known))
            else {
                bail!("unknown key {key:?}; the keys are {}", KEYS.join(", "));
            };
            if fields.insert(key, value).is_some() {
                bail!("{key} is given twice");
            }
        }
        Ok(Self(fields))
    }

    fn required(&mut self, key: &str) -> Result<&'a str, Error> {
        self.0
            .remove(key)
            .ok_or_else(|| Error(format!("the transport id needs {key}")))
    }

    fn number(&mut self, key: &str, max: u32) -> Result<Option<u32>, Error> {
        let Some(text) = self.0.remove(key) else {
            return Ok(None);
        };
        match text.parse() {
            Ok(number) if (1..=max).contains(&number) => Ok(Some(number)),
            _ => bail!("{key} is {text:?}; it must be a number from 1 to {max}"),
        }
    }
}

/// The address as sysfs spells it. As in SPDK, the domain is optional and dots may stand for colons.
fn pci_address(text: &str) -> Result<String, Error> {
    let parts = text
        .split([':', '.'])
        .map(|part| u32::from_str_radix(part, 16).ok());
    let (domain, bus, device, function) = match parts.collect::<Option<Vec<_>>>().as_deref() {
        Some(&[domain, bus @ ..=255, device @ ..=31, function @ ..=7]) => {
            (domain, bus, device, function)
        }
        Some(&[bus @ ..=255, device @ ..=31, function @ ..=7]) => (0, bus, device, function),
        _ => bail!("traddr is {text:?}; it must be a PCI address such as 0000:04:00.0"),
    };
    Ok(format!("{domain:04x}:{bus:02x}:{device:02x}.{function}"))
}

fn tcp_address(fields: &mut Fields<'_>) -> Result<Address, Error> {
    let text = fields.required("traddr")?;
    let Ok(host) = text.trim_matches(['[', ']']).parse::<IpAddr>() else {
        bail!("traddr is {text:?}; it must be an IP address, with the port in trsvcid");
    };
    let family = if host.is_ipv4() { "IPv4" } else { "IPv6" };
    if let Some(given) = fields
        .0
        .remove("adrfam")
        .filter(|given| !given.eq_ignore_ascii_case(family))
    {
        bail!("adrfam is {given:?}, but {host} is an {family} address");
    }
    let port = fields.number("trsvcid", u16::MAX.into())?.unwrap_or(4420) as u16;
    let nqn = nqn("subnqn", fields.required("subnqn")?)?;
    if nqn == DISCOVERY_NQN {
        bail!("subnqn names the discovery service; give the subsystem itself");
    }
    Ok(Address::Tcp { host, port, nqn })
}

fn nqn(key: &str, text: &str) -> Result<String, Error> {
    if text.len() > MAX_NQN_BYTES || text.contains(char::is_control) {
        bail!("{key} must be at most {MAX_NQN_BYTES} bytes of printable text");
    }
    Ok(text.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn for_spdk(text: &str) -> String {
        assert!(TransportId::is_meant_by(text));
        text.parse::<TransportId>()
            .unwrap()
            .for_spdk()
            .into_string()
            .unwrap()
    }

    #[test]
    fn every_spelling_of_an_address_reaches_spdk_as_one() {
        for text in [
            "trtype:PCIe traddr:0000:0a:00.0",
            " TRADDR=0A:00.0\tTrType=pcie\r\n",
            "trtype=PCIe traddr=0000.0a.00.0 ns=2",
        ] {
            assert_eq!(for_spdk(text), "trtype:PCIe traddr:0000:0a:00.0");
        }
        assert_eq!(
            for_spdk("trtype:tcp traddr:[::1] subnqn:nqn.2026-01.test:a timeout:3"),
            "trtype:TCP adrfam:IPv6 traddr:::1 trsvcid:4420 subnqn:nqn.2026-01.test:a"
        );
    }

    #[test]
    fn a_path_is_not_taken_for_a_transport_id() {
        for path in [
            "/dev/ng0n1",
            "cache:1",
            "/dev/disk/by-path/pci-0000:04:00.0",
            "./trtype:x",
        ] {
            assert!(!TransportId::is_meant_by(path), "{path}");
        }
    }

    #[test]
    fn an_id_that_could_mean_another_controller_is_refused() {
        let tcp = "trtype:TCP traddr:127.0.0.1";
        for (text, cause) in [
            ("trtype:PCIe".to_owned(), "needs traddr"),
            ("traddr:04:00.0".into(), "needs trtype"),
            ("trtype:PCIe traddr:".into(), "key:value"),
            ("trtype:PCIe tradr:04:00.0".into(), "unknown key \"tradr\""),
            ("trtype:PCIe traddr:04:00".into(), "PCI address"),
            ("trtype:PCIe traddr:04:20.0".into(), "PCI address"),
            ("trtype:PCIe traddr:04:00.0 traddr:05:00.0".into(), "twice"),
            (
                "trtype:PCIe traddr:04:00.0 trsvcid:1".into(),
                "no meaning for PCIe",
            ),
            ("trtype:RDMA traddr:127.0.0.1".into(), "PCIe or TCP"),
            (tcp.into(), "needs subnqn"),
            (format!("{tcp}:4420 subnqn:a"), "port in trsvcid"),
            (format!("{tcp} subnqn:{DISCOVERY_NQN}"), "discovery"),
            (format!("{tcp} subnqn:a\0b"), "printable"),
            (
                format!("{tcp} subnqn:a hostnqn:{}", "n".repeat(224)),
                "at most 223",
            ),
            (format!("{tcp} subnqn:a adrfam:IPv6"), "an IPv4 address"),
            (format!("{tcp} subnqn:a trsvcid:65536"), "1 to 65535"),
            (format!("{tcp} subnqn:a ns:0"), "ns is \"0\""),
            (format!("{tcp} subnqn:a bounce:maybe"), "yes or no"),
        ] {
            let error = text.parse::<TransportId>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
