//! An LD_PRELOAD library that puts any program on frcache.
