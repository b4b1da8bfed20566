//! Gives each frcache command its man pages, shell completions and one-line usage errors.
//!
//! `COMMAND --generate man DIRECTORY` writes the man pages, and `COMMAND --generate bash` (or `zsh`,
//! or `fish`) prints the completions. Both come from the parser, so they cannot fall behind it.

#![forbid(unsafe_code)]

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::exit;

use clap::{Command, Parser};
use clap_complete::Shell;

const USAGE_ERROR: i32 = 2;

/// Parses the process's arguments, or else answers `--help`, `--generate` or a mistake, and exits.
pub fn parse<P: Parser>() -> P {
    parse_from(std::env::args_os())
}

/// As [`parse`], with these arguments, the first being the command's name.
pub fn parse_from<P: Parser>(arguments: impl IntoIterator<Item = OsString>) -> P {
    let name = || P::command().get_name().to_owned();
    let arguments: Vec<OsString> = arguments.into_iter().collect();
    if let [_, flag, what @ ..] = &arguments[..]
        && flag == "--generate"
    {
        if let Err(error) = generate(P::command(), what) {
            eprintln!("{}: --generate: {error}", name());
            exit(USAGE_ERROR);
        }
        exit(0);
    }
    P::try_parse_from(arguments).unwrap_or_else(|error| {
        let text = error.render().to_string();
        let Some(mistake) = text.strip_prefix("error: ") else {
            error.exit();
        };
        let lines = mistake.lines().map(str::trim);
        let lines: Vec<&str> = lines
            .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"))
            .filter(|line| !line.is_empty())
            .collect();
        let mistake = lines.join(" ").replace(" tip:", ";");
        eprintln!("{}: {mistake} (see --help)", name());
        exit(USAGE_ERROR);
    })
}

fn generate(mut command: Command, what: &[OsString]) -> io::Result<()> {
    let usage = || io::Error::other("give \"man DIRECTORY\", \"bash\", \"zsh\" or \"fish\"");
    match what {
        [kind, directory] if kind == "man" => clap_mangen::generate_to(command, directory),
        [shell] => {
            let shell: Shell = shell.to_string_lossy().parse().map_err(|_| usage())?;
            let (name, mut script) = (command.get_name().to_owned(), Vec::new());
            clap_complete::generate(shell, &mut command, name, &mut script);
            io::stdout().write_all(&script)
        }
        _ => Err(usage()),
    }
}
