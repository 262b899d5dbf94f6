//! What `read` and `write` have in common: which slave, and how an address or a name becomes a point.

use std::path::Path;
use std::sync::Arc;

use serde::Serialize;

use super::link::{self, Link};
use super::{Error, Result, output};
use crate::config::Endpoint;
use crate::document::value::{parse_choice, parse_integer};
use crate::profile::point::{MAX_DECIMALS, Point, Reading, Type, WordOrder};
use crate::profile::{self, Profile, catalog};
use crate::protocol::data::{Span, Table};
use crate::protocol::exception;
use crate::text;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The slave's unit id, or on a port its address
    #[arg(long, alias = "slave", value_name = "N", value_parser = |text: &str| parse_integer(text, 0..=u8::MAX))]
    pub unit: u8,
    /// A device profile, by name or path, whose points can then be named
    #[arg(long)]
    profile: Option<String>,
    /// For an address: holding, input, coil or discrete [default: holding]
    #[arg(long, value_parser = |text: &str| parse_choice(text, &Table::NAMES))]
    table: Option<Table>,
    /// For an address: u16, i16, u32, i32, f32 or text [default: u16]
    #[arg(long = "as", value_name = "TYPE", value_parser = |text: &str| parse_choice(text, &Type::NAMES))]
    kind: Option<Type>,
    /// For a 32-bit type: high-first or low-first [default: high-first]
    #[arg(long, value_name = "ORDER", value_parser = |text: &str| parse_choice(text, &WordOrder::NAMES))]
    word_order: Option<WordOrder>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub link: link::Options,
}

/// One slave, as far as the options describe it.
pub struct Selection<'a> {
    options: &'a Options,
    pub profile: Option<Arc<Profile>>,
}

/// A point's value as the commands print it.
#[derive(Serialize)]
pub struct Shown {
    name: String,
    table: &'static str,
    address: u16,
    /// A number or text, and null for a fault.
    value: serde_json::Value,
    unit: Option<String>,
    state: Option<String>,
    fault: Option<String>,
    raw: Vec<u16>,
    #[serde(skip)]
    in_words: String,
}

impl<'a> Selection<'a> {
    pub fn new(options: &'a Options) -> Result<Self> {
        let profile = options.profile.as_ref().map(|name| catalog::load(name, Path::new(""))).transpose()?;
        Ok(Self { options, profile: profile.map(Arc::new) })
    }

    pub async fn open(&self) -> Result<Link> {
        let device = self.profile.clone().map(|profile| (self.options.unit, profile));
        self.options.link.open(self.options.link.settings(), device).await
    }

    /// The named point, or `count` values from an address on.
    pub fn points(&self, what: &str, count: usize) -> Result<Vec<Point>> {
        let Options { table, kind, word_order, .. } = *self.options;
        if what.starts_with(|first: char| first.is_ascii_alphabetic()) {
            let missing = || format!("\"{}\" is no address; to name a point, give --profile", text::excerpt(what));
            let point = self.profile.as_ref().ok_or_else(missing)?.point(what)?;
            if count != 1 || table.is_some() || kind.is_some() || word_order.is_some() {
                return Err(format!("{what} is one value, whose table, type and word order the profile gives").into());
            }
            return Ok(vec![point]);
        }
        let first: u16 =
            parse_integer(what, 0..=u16::MAX).map_err(|why| format!("address {}: {why}", text::excerpt(what)))?;
        let table = table.unwrap_or(Table::Holding);
        let kind = kind.unwrap_or(Type::plain(table));
        if (kind == Type::Bit) != table.holds_bits() {
            return Err(format!("the {} table holds no {}", table.name(), kind.name()).into());
        }
        let size = u16::try_from(count * usize::from(kind.size())).ok();
        let span = size.map(|count| Span { table, first, count }).filter(|span| span.end() <= 0x1_0000);
        let span = span.ok_or_else(|| "that runs past the last address, 0xFFFF".to_string())?;
        let point =
            |at: u16| Point { word_order: word_order.unwrap_or(WordOrder::HighFirst), ..Point::bare(table, at, kind) };
        Ok(match kind {
            Type::Text => vec![Point { span, ..point(first) }],
            _ => span.addresses().step_by(kind.size().into()).map(point).collect(),
        })
    }

    pub fn refusal(&self, link: &Link, what: &str, code: u8) -> Error {
        let (unit, meaning) = (self.options.unit, profile::explain_exception(self.profile.as_deref(), code));
        let advice = match code {
            exception::NO_REPLY if what.starts_with("write") => "; it may or may not have taken effect",
            exception::NO_REPLY if let Some(remote) = self.options.link.port.as_ref().and_then(Endpoint::remote) => {
                &format!("; check the unit and the device's mode, or try {}://{remote}", remote.protocol.other().name())
            }
            exception::NO_REPLY if link.damaged_replies(unit) > 0 => {
                "; damaged ones came, so check the format and the wiring"
            }
            exception::NO_REPLY => "; check the unit, the baud rate and the wiring",
            _ => "",
        };
        Error::Refused(format!("unit {unit}, {what}: {meaning}{advice}"))
    }

    async fn read(&self, link: &mut Link, span: Span) -> Result<Vec<u16>> {
        let values = link.read(self.options.unit, span, self.profile.as_deref()).await?;
        values.map_err(|code| self.refusal(link, &format!("read {span}"), code))
    }

    /// The registers or bits of consecutive points.
    pub async fn read_points(&self, link: &mut Link, points: &[Point]) -> Result<Vec<u16>> {
        match points[0].read_from {
            Some((register, bit)) => Ok(vec![self.read(link, register).await?[0] >> bit & 1]),
            None => self.read(link, span_of(points)).await,
        }
    }

    /// Fills in the decimals and the unit, where the device holds them in other registers.
    pub async fn complete(&self, link: &mut Link, point: &mut Point) -> Result {
        let register = |first: u16| Span { first, count: 1, ..point.span };
        if let Some(first) = point.decimals_from {
            let held = self.read(link, register(first)).await?[0];
            let decimals = u8::try_from(held).ok().filter(|decimals| *decimals <= MAX_DECIMALS);
            point.decimals = decimals
                .ok_or_else(|| format!("register {first:#06x} gives {held} decimals; is the profile the right one?"))?;
        }
        if let Some(first) = point.unit_from {
            // A device may hide this setting. The value is still good then, and only its unit is unknown.
            let held = link.read(self.options.unit, register(first), self.profile.as_deref()).await?.ok();
            let unit = point.units.iter().find(|(code, _)| held.as_ref().is_some_and(|held| held[0] == *code));
            point.unit = unit.map(|(_, unit)| unit.clone()).unwrap_or_default();
        }
        Ok(())
    }

    pub fn print(&self, values: &[Shown]) -> Result {
        if self.options.json {
            output::json(&values)
        } else {
            output::table("", values.iter().map(|value| [value.name.clone(), value.in_words.clone()]))
        }
    }
}

/// The addresses of consecutive points.
pub fn span_of(points: &[Point]) -> Span {
    Span { count: points.iter().map(|point| point.span.count).sum(), ..points[0].span }
}

/// Consecutive points with their share of `words`.
pub fn show(points: &[Point], words: &[u16]) -> Vec<Shown> {
    let shown = |(point, words): (&Point, &[u16])| {
        let (mut value, mut state, mut fault) = (serde_json::Value::Null, None, None);
        let in_words = match point.decode(words) {
            Reading::Number { shown, state: word } => {
                (value, state) = (shown.parse().unwrap_or_default(), word);
                let number = format!("{shown} {}", point.unit).trim_end().to_string();
                state.as_ref().map_or(number, |state| format!("{shown} ({state})"))
            }
            Reading::Fault(reason) => format!("fault: {}", fault.insert(reason)),
            Reading::Text(text) => {
                value = text.clone().into();
                text
            }
        };
        let (name, unit) = (point.name.clone(), Some(point.unit.clone()).filter(|unit| !unit.is_empty()));
        let (table, address) = (point.span.table.name(), point.span.first);
        Shown { name, table, address, value, unit, state, fault, raw: words.to_vec(), in_words }
    };
    points.iter().zip(words.chunks(points[0].span.count.into())).map(shown).collect()
}
