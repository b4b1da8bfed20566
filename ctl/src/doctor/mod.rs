//! `doctor`: what keeps the cache from its best, each with the command that mends it.

mod checks;
mod machine;

use anyhow::Result;
use frcache_operator::plain;
use serde::Serialize;

use self::machine::Machine;
use crate::context::Context;
use crate::exit::Reported;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum State {
    Ok,
    /// The cache works, but less well.
    Warn,
    /// The cache does not work, or is not safe.
    Fail,
}

#[derive(Debug, Serialize)]
struct Finding {
    check: &'static str,
    state: State,
    detail: String,
    /// A shell command.
    mend: Option<String>,
}

#[derive(Serialize)]
struct Report {
    checks: Vec<Finding>,
}

pub fn run(context: &Context) -> Result<()> {
    let checks = checks::all(&Machine::examine(context));
    let failed = checks.iter().any(|finding| finding.state == State::Fail);
    context.report(&Report { checks }, |report| {
        report.checks.iter().map(text).collect()
    })?;
    if failed { Err(Reported.into()) } else { Ok(()) }
}

fn text(finding: &Finding) -> String {
    let state = match finding.state {
        State::Ok => "ok",
        State::Warn => "warn",
        State::Fail => "FAIL",
    };
    let mut text = format!(
        "{state:<6}{:<12}{}\n",
        finding.check,
        plain(&finding.detail)
    );
    if let Some(mend) = &finding.mend {
        text += &format!("{:18}$ {}\n", "", plain(mend));
    }
    text
}
