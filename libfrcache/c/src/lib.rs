//! libfrcache.so and libfrcache.a. include/frcache.h documents them, and is each function's safety
//! contract. They are a crate apart from the client so that the shims do not export them too.
//!
//! A handle crosses the boundary as an `Option` of a reference or a box, which has the layout of
//! a C pointer and makes the check for NULL impossible to forget.

mod batch;
mod boundary;
mod connection;
mod file;
