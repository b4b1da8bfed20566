//! The settings of the sharing policies.

use crate::options::same_name;

/// A knob that does not exist, or a value outside its range.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct BadKnob(String);

macro_rules! knobs {
    ($($(#[$doc:meta])+ $name:ident = $default:literal in $range:expr),+ $(,)?) => {
        /// The settings of the sharing policies. Each policy ignores the others'.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Knobs {
            $($(#[$doc])+ pub $name: f64),+
        }

        impl Default for Knobs {
            fn default() -> Self {
                Self { $($name: $default),+ }
            }
        }

        impl Knobs {
            /// The names of the fields, for [`get`](Self::get) and [`set`](Self::set).
            pub const NAMES: &[&str] = &[$(stringify!($name)),+];

            /// A knob's value, by its name in any letter case.
            pub fn get(&self, name: &str) -> Option<f64> {
                $(if same_name(name, stringify!($name)) {
                    return Some(self.$name);
                })+
                None
            }

            /// Sets a knob by its name in any letter case, if the value is within its range.
            pub fn set(&mut self, name: &str, value: f64) -> Result<(), BadKnob> {
                $(if same_name(name, stringify!($name)) {
                    if !$range.contains(&value) {
                        let (name, (least, most)) = (stringify!($name), $range.into_inner());
                        return Err(BadKnob(format!("{name} must be from {least} to {most}, not {value}")));
                    }
                    self.$name = value;
                    return Ok(());
                })+
                Err(BadKnob(format!("unknown knob {name:?}: choose one of {}", Self::NAMES.join(", "))))
            }

            /// The same knobs, with the default for any that is out of range.
            pub(crate) fn within_range(self) -> Self {
                Self { $($name: if $range.contains(&self.$name) { self.$name } else { $default }),+ }
            }
        }
    };
}

knobs! {
    /// `elastic`: the fraction of its fair share that a tenant is guaranteed.
    sigma = 0.5 in 0.0..=1.0,
    /// `elastic`: how many times as long a read takes from flash as from DRAM.
    flash_latency_ratio = 6.0 in 1.0..=1e6,
    /// `elastic`: a tenant's rate on a file has jumped, as a cheater's does, if it grows by this
    /// factor at once. Zero turns the detection of cheating off.
    cheat_threshold = 2.0 in 0.0..=1e3,
    /// `elastic`: for how many periods a file stays on the block list.
    cheat_sentence = 30.0 in 1.0..=1e6,
    /// `object-sharing`: the fraction of its share that a tenant's own reads leave free, to absorb
    /// ripples.
    slack = 0.0 in 0.0..=0.5,
    /// `opus` and `elastic`: how many of a tenant's latest reads its preferences are taken from,
    /// as a multiple of the blocks in its share.
    window = 16.0 in 0.01..=1e6,
    /// `opus` and `elastic`: the least time between two allocations, in seconds.
    period = 1.0 in 0.001..=86400.0,
}
