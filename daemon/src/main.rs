//! The `frcached` command.

fn main() -> std::process::ExitCode {
    frcached::main(std::env::args_os())
}
