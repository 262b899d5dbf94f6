//! The settings that a line, a profile and a slave can each give.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::document::value::{choice, duration, integer, parsed};
use crate::document::{Result, Section};
use crate::protocol::serial::{BAUD_RATES, Format, Framing, Serial};

pub const TIMEOUTS: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(60);
pub const RETRIES: RangeInclusive<u8> = 0..=15;
pub const SILENCES: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub baud: Option<u32>,
    pub format: Option<Format>,
    /// Only a line has this.
    pub framing: Option<Framing>,
    pub timeout: Option<Duration>,
    pub retries: Option<u8>,
    pub gap: Option<Duration>,
}

impl Settings {
    pub const KEYS: [&str; 5] = ["baud", "format", "timeout", "retries", "gap"];

    pub fn read(section: &Section<'_>) -> Result<Self> {
        Ok(Self {
            baud: section.optional("baud", integer(BAUD_RATES))?,
            format: section.optional("format", parsed(str::parse))?,
            framing: section.optional("framing", choice(&Framing::NAMES))?,
            timeout: section.optional("timeout", duration(TIMEOUTS))?,
            retries: section.optional("retries", integer(RETRIES))?,
            gap: section.optional("gap", duration(SILENCES))?,
        })
    }

    /// These, with the `weaker` ones where these are silent.
    pub fn or(self, weaker: Self) -> Self {
        Self {
            baud: self.baud.or(weaker.baud),
            format: self.format.or(weaker.format),
            framing: self.framing.or(weaker.framing),
            timeout: self.timeout.or(weaker.timeout),
            retries: self.retries.or(weaker.retries),
            gap: self.gap.or(weaker.gap),
        }
    }

    pub fn serial(self) -> Serial {
        self.over(Serial::default())
    }

    /// `serial`, with what these say about it.
    pub fn over(self, serial: Serial) -> Serial {
        Serial {
            baud: self.baud.unwrap_or(serial.baud),
            format: self.format.unwrap_or(serial.format),
            framing: self.framing.unwrap_or(serial.framing),
        }
    }
}
