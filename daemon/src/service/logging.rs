//! The log: one plain line for each event, on standard error.

use std::fmt;
use std::io::stderr;
use std::time::SystemTime;

use frcache_operator::plain_message;
use nix::sys::stat::fstat;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

/// Sends the events of `level` and above to standard error.
pub(super) fn start(level: Level) {
    let journal = is_journal();
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_writer(stderr)
        // Reporting a failed write would panic, since the report goes the same way.
        .log_internal_errors(false)
        .event_format(Line { journal })
        .init();
}

/// systemd names the stream that it connected, since a child may inherit the variable without it.
fn is_journal() -> bool {
    let stream = fstat(stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

struct Line {
    /// The journal adds the time itself, and takes the priority from a prefix.
    journal: bool,
}

impl<S, N> FormatEvent<S, N> for Line
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        let (message, level) = (plain_message(&message), *event.metadata().level());
        if self.journal {
            let priority = match level {
                Level::ERROR => libc::LOG_ERR,
                Level::WARN => libc::LOG_WARNING,
                Level::INFO => libc::LOG_INFO,
                _ => libc::LOG_DEBUG,
            };
            writeln!(line, "<{priority}>{message}")
        } else {
            let time = humantime::format_rfc3339_millis(SystemTime::now());
            writeln!(line, "{time} {level:<5} {message}")
        }
    }
}
