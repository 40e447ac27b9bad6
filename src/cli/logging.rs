//! The log, on standard error.

use std::io::{self, IsTerminal};
use std::sync::OnceLock;

use tracing::Level;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::{Writer, debug_fn};
use tracing_subscriber::fmt::{FormatFields, SubscriberBuilder};

use super::config::LogFormat;
use super::text::OneLine;

static SERVER_LOG: OnceLock<LogFormat> = OnceLock::new();

/// Whether whoever reads standard error expects nothing but log lines.
pub(super) fn is_server_log() -> bool {
    SERVER_LOG.get().is_some()
}

pub(super) fn start_for_server(level: Level, format: LogFormat) {
    match SERVER_LOG.get_or_init(|| format) {
        LogFormat::Text => text_log(level).init(),
        LogFormat::Json => text_log(level).with_ansi(false).json().flatten_event(true).init(),
    }
}

/// A command that opens a data directory passes on the library's warnings.
pub(super) fn start_for_command() {
    text_log(Level::WARN).without_time().init();
}

fn text_log(
    level: Level,
) -> SubscriberBuilder<
    impl for<'a> FormatFields<'a> + Send + Sync,
    tracing_subscriber::fmt::format::Format,
    tracing::level_filters::LevelFilter,
    fn() -> io::Stderr,
> {
    let write_field = |out: &mut Writer<'_>, name: &str, text: &str| match name {
        "message" => write!(out, "{}", OneLine(text)),
        _ => write!(out, "{name}={}", OneLine(text)),
    };
    let fields =
        debug_fn(move |out, field, value| write_field(out, field.name(), &format!("{value:?}")));
    tracing_subscriber::fmt()
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        // Reporting a failed write would panic, as the report goes to the same closed pipe.
        .log_internal_errors(false)
        .with_target(false)
        .with_max_level(level)
        .with_writer(io::stderr as fn() -> _)
        .fmt_fields(fields.delimited(" "))
}
