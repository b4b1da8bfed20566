//! Who holds what, who pays and who waits.

#![forbid(unsafe_code)]

mod ids;

pub use ids::{BlockKey, FileId, FrameId, TenantId};
