//! The devices under the flash tier.
