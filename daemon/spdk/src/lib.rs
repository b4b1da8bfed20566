//! A run-time binding to SPDK's NVMe driver.
