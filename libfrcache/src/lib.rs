//! The client of the frcache block cache.
