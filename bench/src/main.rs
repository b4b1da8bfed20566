//! The `frcache-bench` command.

fn main() -> std::process::ExitCode {
    frcache_bench::main()
}
