//! The requests, and the replies other than the status.

use serde::{Deserialize, Serialize};

/// A key of the configuration file, and a value for it.
pub type Setting = (String, String);

/// What an operator asks. Anyone may ask for the status; the rest is for operators.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "snake_case")]
pub enum Request {
    /// Gives a [`Status`](crate::Status).
    Status {
        /// Whether to list the files, which takes a pass over the cache.
        #[serde(default)]
        files: bool,
    },
    /// Gives a [`Status`](crate::Status), and sets the counters in it to zero. No read is lost between.
    Reset {
        /// Whether to list the files.
        #[serde(default)]
        files: bool,
    },
    /// Gives the [`Configuration`] in force.
    Config,
    /// Rereads the configuration file. Gives [`Changed`].
    Reload,
    /// Changes settings, all or none. Gives [`Changed`].
    Set {
        /// Keys outside a tenant.
        settings: Vec<Setting>,
    },
    /// Configures a new tenant. Gives [`Changed`].
    AddTenant {
        /// Its name.
        name: String,
        /// Keys of a tenant.
        settings: Vec<Setting>,
    },
    /// Changes a tenant. Gives [`Changed`].
    SetTenant {
        /// Its name.
        name: String,
        /// Keys of a tenant.
        settings: Vec<Setting>,
    },
    /// Removes a configured tenant. Gives [`Changed`].
    RemoveTenant {
        /// Its name.
        name: String,
    },
    /// Acts on the files whose descriptors come with the request. Gives [`Affected`].
    Files {
        /// What to do.
        action: Action,
        /// For whom. Without one, a pin is for the caller's tenant and the rest for every tenant.
        tenant: Option<String>,
    },
    /// Acts on all that a tenant holds. Gives [`Affected`].
    Holdings {
        /// What to do.
        action: Action,
        /// Whose.
        tenant: String,
    },
    /// Gives an [`Estimate`] for each question, or null for a tenant that has not read.
    Estimate {
        /// The tenants and sizes.
        questions: Vec<Question>,
    },
    /// Gives a map from tenants to the bytes of charge with which, given the blocks that they have in
    /// common, they would hit as often as alone in their shares. It is empty under the policies that
    /// keep no recent reads: all but `object-sharing`, `opus` and `elastic`.
    Needs,
    /// Starts to record reads, until the connection closes. Gives an empty [`TraceBatch`].
    StartTrace,
    /// Gives a [`TraceBatch`] of the reads since the last one.
    TakeTrace,
}

impl Request {
    /// The most descriptors that can come with [`Request::Files`].
    pub const MAX_FILES: usize = 64;
}

/// What can be done to cached blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Only count them.
    Count,
    /// Keep them in preference to the tenant's others.
    Pin,
    /// Undo a pin.
    Unpin,
    /// Drop them.
    Evict,
}

/// What would this tenant's hit ratio be, alone in so much DRAM?
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Question {
    /// The tenant's name.
    pub tenant: String,
    /// The DRAM.
    pub bytes: u64,
}

/// The answer to a [`Question`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Estimate {
    /// Under LRU, for the reads since the counters were last reset.
    pub hit_ratio: f64,
    /// Whether the size is beyond what the samples cover, so that the ratio could be higher.
    pub at_least: bool,
}

/// The answer to any request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply<T> {
    /// It was carried out.
    Done(T),
    /// Nothing was changed.
    Refused(Refusal),
}

/// Why a request was not carried out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{reason}")]
pub struct Refusal {
    /// For programs.
    pub kind: RefusalKind,
    /// For people.
    pub reason: String,
}

/// The kinds of [`Refusal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RefusalKind {
    /// The caller is not an operator.
    Denied,
    /// The request is wrong, or cannot be met.
    #[serde(other)]
    Failed,
}

/// The settings in force.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Configuration {
    /// The file that they were loaded from.
    pub file: Option<String>,
    /// The settings, laid out as in a configuration file.
    pub settings: serde_json::Value,
    /// The text of such a file.
    pub toml: String,
}

/// What a change of settings did.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Changed {
    /// A line for each setting that now differs.
    pub changes: Vec<String>,
    /// Keys that differ in the file, and keep their old values until a restart.
    pub need_restart: Vec<String>,
}

/// What an [`Action`] covered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Affected {
    /// The size of the blocks in DRAM.
    pub bytes: u64,
}

/// Some reads, in the order that they were served.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TraceBatch {
    /// The tenants' names.
    pub tenants: Vec<String>,
    /// The files' names.
    pub files: Vec<String>,
    /// An index into `tenants`, an index into `files`, and a block number.
    pub reads: Vec<(usize, usize, u64)>,
    /// How many reads found the daemon's buffer full.
    pub dropped: u64,
}
