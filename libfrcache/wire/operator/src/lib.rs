//! What an operator can ask of the frcache daemon, and its replies.

#![forbid(unsafe_code)]

mod size;

pub use size::{SizeError, format_size, parse_size, parse_size_within};
