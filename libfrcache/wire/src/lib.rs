//! All that the frcache daemon and its clients share.
