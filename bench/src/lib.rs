//! Measures frcache, and simulates its policies.
