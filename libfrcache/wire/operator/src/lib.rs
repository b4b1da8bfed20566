//! What an operator can ask of the frcache daemon, and its replies.
//!
//! Requests and replies are JSON in the frames of the control socket. `frcachectl --json` prints
//! the same fields, and scripts rely on them: a field may be added, but never renamed or removed.
//!
//! ```no_run
//! use frcache_operator::Operator;
//!
//! let daemon = Operator::connect(&frcache_wire::socket::default_socket())?;
//! for tenant in daemon.status()?.tenants {
//!     println!("{}: {} hits", tenant.name, tenant.counts.hits);
//! }
//! # Ok::<(), frcache_operator::Error>(())
//! ```

#![forbid(unsafe_code)]

mod call;
mod flash;
mod metrics;
mod request;
mod size;
mod status;
mod text;

pub use call::{Error, Operator};
pub use flash::{FlashCounters, FlashStatus};
pub use metrics::prometheus;
pub use request::{
    Action, Affected, Changed, Configuration, Estimate, Question, Refusal, RefusalKind, Reply,
    Request, Setting, TraceBatch,
};
pub use size::{SizeError, format_size, parse_size, parse_size_within};
pub use status::{
    Counts, Dram, Eviction, FileStatus, Latencies, Percentiles, Status, TenantStatus, WorkerStatus,
};
pub use text::{plain, plain_json, plain_message};
