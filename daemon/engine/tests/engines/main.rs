//! One conformance suite against every engine, and what is particular to each.

/// Runs named checks in turn, where a guest is too slow to boot for each.
macro_rules! steps {
    ($argument:expr; $($step:path),+ $(,)?) => {
        $(
            println!("{}", stringify!($step));
            $step($argument);
        )+
    };
}

mod conformance;
mod files;
mod kernel;
mod memory;
mod rig;
mod spdk;
