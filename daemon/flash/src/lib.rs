//! The flash tier: its index, its write path and its format.
