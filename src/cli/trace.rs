//! `rtugate trace`

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::pcap::Capture;
use super::{DaemonAddress, Result, output};
use crate::document::value::parse_integer;
use crate::health::status::Status;
use crate::health::trace::{Entry, EntryKind, Page};
use crate::{http, text};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    daemon: DaemonAddress,
    /// Only this slave, by its address on the line. May be repeated
    #[arg(long, alias = "unit", value_name = "N", value_parser = |text: &str| parse_integer(text, 0..=u8::MAX))]
    slave: Vec<u8>,
    /// Only this line
    #[arg(long, value_name = "NAME")]
    line: Option<String>,
    /// Only failed attempts, exceptions and discarded bytes
    #[arg(long)]
    errors: bool,
    /// Stop after so many entries
    #[arg(long, value_name = "N", value_parser = |text: &str| parse_integer(text, 1..=u32::MAX))]
    count: Option<u32>,
    /// Save the requests and replies for Wireshark, instead of printing them
    #[arg(long, value_name = "FILE", conflicts_with_all = ["json", "errors"])]
    pcap: Option<PathBuf>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

impl Options {
    fn wants(&self, entry: &Entry) -> bool {
        (self.slave.is_empty() || entry.slave.is_some_and(|slave| self.slave.contains(&slave)))
            && self.line.as_ref().is_none_or(|line| *line == entry.line)
            && (entry.is_error || !self.errors)
            && (self.pcap.is_none() || matches!(entry.kind, EntryKind::Request | EntryKind::Reply))
    }
}

pub async fn run(options: &Options) -> Result {
    let address = options.daemon.get();
    // The daemon is reached first, so that a mistyped address does not cost an earlier capture.
    let mut page: Page = http::client::get_json(&address, "/api/trace").await?;
    if let Some(name) = &options.line {
        let status: Status = http::client::get_json(&address, "/api/status").await?;
        if status.lines.iter().all(|line| line.name != *name) {
            let names = text::list(status.lines.iter().map(|line| &line.name), "or");
            return Err(format!("no line is called {name}; expected {names}").into());
        }
    }
    let mut capture = options.pcap.as_deref().map(Capture::create).transpose()?;
    let mut shown: u32 = 0;
    loop {
        for entry in page.entries.iter().filter(|entry| options.wants(entry)) {
            match &mut capture {
                Some(capture) => capture.add(entry)?,
                None if options.json => output::json(entry)?,
                None => output::line(in_words(entry))?,
            }
            shown = shown.saturating_add(1);
            if options.count == Some(shown) {
                options
                    .pcap
                    .iter()
                    .for_each(|path| output::remark(format!("Saved {shown} frames in {}.", path.display())));
                return Ok(());
            }
        }
        tokio::time::sleep(POLL_INTERVAL).await;
        let from = page.next;
        page = http::client::get_json(&address, &format!("/api/trace?from={from}")).await?;
        if let Some(missed @ 1..) = page.entries.first().map(|entry| entry.number.saturating_sub(from)) {
            output::remark(format!("({missed} entries were missed, since they were not read in time)"));
        }
    }
}

fn in_words(entry: &Entry) -> String {
    // The formatter fails past the year 9999.
    let since_1970 = Duration::try_from_secs_f64(entry.time.min(2e11)).unwrap_or_default();
    let timestamp = humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + since_1970).to_string();
    let (outcome, client) = (entry.outcome.as_deref().unwrap_or_default(), entry.client.as_deref());
    let (mark, detail) = match entry.kind {
        EntryKind::Request => ("->", format!("from {}", client.unwrap_or_default())),
        EntryKind::Reply => ("<-", format!("{outcome}, {:.1} ms", 1000.0 * entry.response_seconds.unwrap_or_default())),
        EntryKind::NoReply => ("!!", outcome.into()),
        EntryKind::Discarded => ("??", format!("discarded: {outcome}")),
    };
    let Entry { line, summary, bytes, .. } = entry;
    let (time, slave) = (&timestamp[11..], entry.slave.map(|slave| slave.to_string()).unwrap_or_default());
    format!("{time} {line} {mark} {slave:>3}  {summary} ({detail})  {bytes}").trim_end().into()
}
