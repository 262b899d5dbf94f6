//! `rtugate scan`

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::identify::{Presence, identify, presence};
use super::{Result, link, output};
use crate::document::value::{Read, parse_integer};
use crate::profile::settings::Settings;
use crate::profile::{Profile, catalog};
use crate::protocol::BROADCAST;
use crate::protocol::serial::Framing;
use crate::text::{self, counted};

/// The commonest first.
const BAUDS: [u32; 8] = [9600, 19_200, 38_400, 115_200, 57_600, 4800, 2400, 1200];
const FORMATS: [&str; 4] = ["8N1", "8E1", "8O1", "8N2"];
const ASCII_FORMATS: [&str; 3] = ["7E1", "7O1", "7N2"];

/// A search makes thousands of attempts, so it is less patient.
const SEARCH_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Options {
    /// The units to try, as in 1-10,20
    #[arg(long, value_name = "LIST", default_value = "1-247", value_parser = parse_units)]
    units: BTreeSet<u8>,
    /// On a port, try each common baud rate and format that --baud and --format leave open, waiting 100ms by default
    #[arg(long, requires = "port", conflicts_with = "gateway")]
    search: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    link: link::Options,
}

#[derive(Default, Serialize)]
struct Found {
    unit: u8,
    profile: Option<String>,
    description: Option<String>,
    identification: Option<String>,
    /// The settings at which a search found it.
    baud: Option<u32>,
    format: Option<String>,
}

fn parse_units(text: &str) -> Read<BTreeSet<u8>> {
    let mut units: BTreeSet<u8> = BTreeSet::new();
    for part in text.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let first = parse_integer(first, 0..=u8::MAX)?;
        units.extend(first..=parse_integer(last, first..=u8::MAX)?);
    }
    Ok(units)
}

impl Options {
    /// The settings to try, in turn.
    fn rounds(&self) -> Vec<Settings> {
        let given = Settings { retries: Some(0), ..self.link.settings() };
        if !self.search {
            return vec![given];
        }
        let round = |baud: u32, format: &str| Settings {
            baud: Some(baud),
            format: format.parse().ok(),
            timeout: Some(SEARCH_TIMEOUT),
            ..Settings::default()
        };
        let mut rounds: Vec<Settings> = Vec::new();
        let formats = ASCII_FORMATS.iter().filter(|_| given.framing == Some(Framing::Ascii)).chain(&FORMATS);
        for settings in formats.flat_map(|format| BAUDS.map(|baud| given.or(round(baud, format)))) {
            if !rounds.contains(&settings) {
                rounds.push(settings);
            }
        }
        rounds
    }
}

pub async fn run(options: &Options) -> Result {
    let is_remote = options.link.port.as_ref().is_some_and(|port| port.remote().is_some());
    if options.search && is_remote {
        return Err("--search needs a serial port; a device on the network has serial settings of its own"
            .to_string()
            .into());
    }
    if options.units.contains(&BROADCAST) && !options.link.answers_at_zero() {
        return Err("unit 0 is the broadcast, except on a modbus-tcp:// --port".to_string().into());
    }
    let (profiles, rounds) = (catalog::all()?, options.rounds());
    let progress = ProgressBar::new((rounds.len() * options.units.len()) as u64);
    if let Ok(style) = ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left, {msg}") {
        progress.set_style(style);
    }
    let mut found: Vec<Found> = Vec::new();
    let mut verdicts: BTreeMap<u8, Presence> = BTreeMap::new();
    let all_rounds = async {
        for (index, settings) in rounds.into_iter().enumerate() {
            if found.len() < options.units.len() {
                progress.set_position((index * options.units.len()) as u64);
                scan(options, settings, &profiles, &progress, &mut found, &mut verdicts).await?;
            }
        }
        Ok(())
    };
    let result: Result = tokio::select! {
        result = all_rounds => result,
        _ = tokio::signal::ctrl_c() => Err("the scan was interrupted".to_string().into()),
    };
    progress.finish_and_clear();
    let units = |wanted: Presence| verdicts.iter().filter(move |(_, it)| **it == wanted).map(|(unit, _)| *unit);
    // A full queue hits many units, so one alone is the slave's own word.
    let is_slave_busy = units(Presence::Busy).count() == 1 && options.units.len() > 1;
    found.extend(units(Presence::Busy).filter(|_| is_slave_busy).map(|unit| Found { unit, ..Found::default() }));
    found.sort_by_key(|slave| slave.unit);
    // What was found before a failure is not lost.
    if options.json && (result.is_ok() || !found.is_empty()) {
        output::json(&found)?;
    } else {
        found.iter().try_for_each(print)?;
    }
    result?;
    output::remark(format!("Found {} among {}.", counted(found.len(), "slave"), counted(options.units.len(), "unit")));
    for (presence, remark) in [
        (
            Presence::Garbled,
            "Only damaged replies came; check the format, the termination and for two devices at one address",
        ),
        (Presence::Busy, "Only \"busy\" came, from the slave or from the gateway's full queue"),
        (Presence::NotTried, "The gateway counts these as dead and did not ask; it tries each again every 10 s or so"),
    ] {
        if units(presence).next().is_some() {
            output::remark(format!("{remark}: unit {}.", text::list(units(presence), "and")));
        }
    }
    if verdicts.is_empty() {
        output::remark(match is_remote {
            true => "Check the device's mode and serial settings, or swap modbus-tcp:// and rtu-over-tcp://.",
            false => "Check the power, the wiring and A against B. On a free --port, --search tries other baud rates.",
        });
    }
    Ok(())
}

async fn scan(
    options: &Options,
    settings: Settings,
    profiles: &[Profile],
    progress: &ProgressBar,
    found: &mut Vec<Found>,
    verdicts: &mut BTreeMap<u8, Presence>,
) -> Result {
    let mut link = match options.link.open(settings, None).await {
        // A UART may lack some of the settings that a search tries. If it lacks the first, it is something else.
        Err(error) if progress.position() > 0 => {
            progress.suspend(|| output::remark(format!("skipped: {error}")));
            return Ok(());
        }
        opened => opened?,
    };
    let searched = options.search.then(|| settings.serial());
    for unit in options.units.iter().copied() {
        let at = searched.map(|serial| format!(" at {serial}")).unwrap_or_default();
        progress.set_message(format!("{} found, unit {unit}{at}", found.len()));
        let is_new = found.iter().all(|slave| slave.unit != unit);
        let presence = if is_new { presence(&mut link, unit).await? } else { Presence::Absent };
        if presence != Presence::Absent {
            verdicts.insert(unit, presence);
        }
        if presence == Presence::Present {
            let identity = identify(&mut link, unit, profiles).await?;
            found.push(Found {
                unit,
                profile: identity.profile.map(|profile| profile.name.clone()),
                description: identity.profile.map(|profile| profile.description.clone()),
                identification: identity.identification,
                baud: searched.map(|serial| serial.baud),
                format: searched.map(|serial| serial.format.to_string()),
            });
        }
        progress.inc(1);
    }
    link.close().await;
    Ok(())
}

fn print(slave: &Found) -> Result {
    let what = slave.description.as_ref().or(slave.identification.as_ref());
    output::line(format!("# {}", what.map_or("No profile knows this device", |what| what)))?;
    let keys = [
        Some(format!("[[slave]]\nid = {}\n", slave.unit)),
        slave.profile.as_ref().map(|profile| format!("profile = \"{profile}\"\n")),
        slave.baud.map(|baud| format!("baud = {baud}\n")),
        slave.format.as_ref().map(|format| format!("format = \"{format}\"\n")),
    ];
    output::lines(&(keys.into_iter().flatten().collect::<String>() + "\n"))
}
