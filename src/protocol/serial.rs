//! Baud rate, character format and framing, and the times that follow from them.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use super::ascii;
use crate::labelled::labelled;

pub const BAUD_RATES: RangeInclusive<u32> = 300..=4_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parity {
    None,
    Even,
    Odd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub data_bits: u8,
    pub parity: Parity,
    pub stop_bits: u8,
}

impl FromStr for Format {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refusal = || "expected 8N1, 8N2, 8E1, 8E2, 8O1 or 8O2, or for ASCII the same with 7 bits".to_string();
        let compact: Vec<u8> = text.bytes().filter(|byte| !b" -,".contains(byte)).collect();
        let [data_bits @ (b'7' | b'8'), parity, stop_bits @ (b'1' | b'2')] = compact[..] else { return Err(refusal()) };
        let parity = match parity.to_ascii_uppercase() {
            b'N' => Parity::None,
            b'E' => Parity::Even,
            b'O' => Parity::Odd,
            _ => return Err(refusal()),
        };
        Ok(Self { data_bits: data_bits - b'0', parity, stop_bits: stop_bits - b'0' })
    }
}

impl fmt::Display for Format {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parity = match self.parity {
            Parity::None => 'N',
            Parity::Even => 'E',
            Parity::Odd => 'O',
        };
        write!(formatter, "{}{parity}{}", self.data_bits, self.stop_bits)
    }
}

labelled! {
    /// How a request or a reply is put into bytes. Inside the gateway, every frame has the form of RTU.
    Framing {
        Rtu = "rtu",
        Ascii = "ascii",
        /// There is no wire, so frames take no time, and baud rate and format mean nothing.
        Tcp = "tcp",
    }
}

impl Framing {
    /// Those that a user can choose.
    pub const NAMES: [(&str, Self); 2] = [("rtu", Self::Rtu), ("ascii", Self::Ascii)];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Serial {
    pub baud: u32,
    pub format: Format,
    pub framing: Framing,
}

impl Default for Serial {
    fn default() -> Self {
        Self { baud: 9600, format: Format { data_bits: 8, parity: Parity::None, stop_bits: 1 }, framing: Framing::Rtu }
    }
}

impl Serial {
    /// Refuses a format that cannot carry the framing.
    pub fn check(self) -> Result<(), &'static str> {
        let fits = self.format.data_bits == 8 || self.framing == Framing::Ascii;
        if fits { Ok(()) } else { Err("RTU needs 8 data bits; 7 are for the framing \"ascii\"") }
    }

    /// As they are reported. A line without a wire has neither.
    pub fn baud_and_format(self) -> (u32, String) {
        if self.framing == Framing::Tcp { (0, String::new()) } else { (self.baud, self.format.to_string()) }
    }

    pub fn bits_per_character(self) -> u64 {
        let Format { data_bits, parity, stop_bits } = self.format;
        u64::from(1 + data_bits + u8::from(parity != Parity::None) + stop_bits)
    }

    /// What goes on a serial line for an RTU `frame`.
    pub fn encode(self, frame: &[u8]) -> Vec<u8> {
        if self.framing == Framing::Ascii { ascii::encode(frame) } else { frame.to_vec() }
    }

    /// How many characters a frame takes that has this `length` in RTU.
    pub fn span(self, length: usize) -> usize {
        match self.framing {
            Framing::Rtu => length,
            Framing::Ascii => 2 * length + 1,
            Framing::Tcp => 0,
        }
    }

    /// The time to allow for such a frame.
    pub fn frame_time(self, length: usize) -> Duration {
        self.characters(self.span(length))
    }

    pub fn least_frame_time(self, length: usize) -> Duration {
        self.least_wire_time(self.span(length))
    }

    fn bit_times(self, bits: u64) -> Duration {
        Duration::from_nanos((bits * 1_000_000_000).div_ceil(self.baud.into()))
    }

    /// How long these bytes really take on the wire.
    pub fn wire_time(self, bytes: usize) -> Duration {
        self.bit_times(bytes as u64 * self.bits_per_character())
    }

    /// The least that they can take: with one stop bit, which is all that some devices send, and a fast clock.
    pub fn least_wire_time(self, bytes: usize) -> Duration {
        Self { format: Format { stop_bits: 1, ..self.format }, ..self }.wire_time(bytes) * 19 / 20
    }

    /// The time of so many characters as the standard counts them, which is never under 11 bits.
    pub fn characters(self, count: usize) -> Duration {
        self.bit_times(count as u64 * self.bits_per_character().max(11))
    }

    /// The least silence before a frame (serial line, section 2.5.1.1).
    pub fn silence(self) -> Duration {
        match self.framing {
            Framing::Tcp => Duration::ZERO,
            _ if self.baud > 19_200 => Duration::from_micros(1750),
            _ => self.characters(7) / 2,
        }
    }

    /// How long no byte must arrive before the sender has surely stopped. A UART hands bytes over 8 to 16 at a time,
    /// and a USB adapter holds them for 16 ms or more, so this is far longer than the standard's silence.
    pub fn pause(self) -> Duration {
        self.pause_after(0)
    }

    /// The same after a `batch` of so many bytes. Some adapters collect 32 or 64, and so the next batch takes as long.
    pub fn pause_after(self, batch: usize) -> Duration {
        Duration::from_millis(50) + self.characters(batch.clamp(16, 256))
    }

    /// The nine bits that follow the start bit of `byte` on the wire: its data, its parity, and stop bits.
    pub fn signal(self, byte: u8) -> u16 {
        let Format { data_bits, parity, .. } = self.format;
        let next_bit = parity == Parity::None || byte.count_ones().is_multiple_of(2) == (parity == Parity::Odd);
        (u16::from(byte) | (0b10 | u16::from(next_bit)) << data_bits) & 0x1FF
    }

    /// Whether a slave at `other` can make out frames sent like this. Receivers ignore a second stop bit.
    pub fn is_legible_at(self, other: Self) -> bool {
        self.baud == other.baud && self.format == Format { stop_bits: self.format.stop_bits, ..other.format }
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.framing {
            Framing::Rtu => write!(formatter, "{} {}", self.baud, self.format),
            Framing::Ascii => write!(formatter, "{} {} ASCII", self.baud, self.format),
            Framing::Tcp => formatter.write_str("Modbus TCP"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_silence_is_three_and_a_half_characters_of_eleven_bits_up_to_19200_baud() {
        let silence = |baud| Serial { baud, ..Serial::default() }.silence().as_micros();
        assert_eq!([1200, 9600, 19_200, 38_400, 115_200].map(silence), [32_083, 4010, 2005, 1750, 1750]);
    }

    #[test]
    fn formats_are_read_as_people_write_them() {
        for text in ["8e1", "8E1", "8-E-1", "8,e,1"] {
            assert_eq!(text.parse::<Format>().unwrap().to_string(), "8E1");
        }
        for text in ["6E1", "8X1", "8N3", "", "8N11"] {
            assert!(text.parse::<Format>().is_err(), "{text}");
        }
    }
}
