//! A SQLite VFS that reads through frcache.
