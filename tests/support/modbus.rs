//! Modbus messages as bytes.

pub const DENIED: u8 = 0x01;
pub const NO_SUCH_ADDRESS: u8 = 0x02;
pub const INVALID: u8 = 0x03;
pub const BUSY: u8 = 0x06;
pub const NO_PATH: u8 = 0x0A;
pub const NO_REPLY: u8 = 0x0B;

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);

pub fn rtu(slave: u8, pdu: &[u8]) -> Vec<u8> {
    let mut frame = [&[slave], pdu].concat();
    frame.extend(CRC.checksum(&frame).to_le_bytes());
    frame
}

pub fn ascii(slave: u8, pdu: &[u8]) -> Vec<u8> {
    let sum = pdu.iter().fold(slave, |sum, byte| sum.wrapping_add(*byte));
    let digits: String =
        [&[slave], pdu, &[sum.wrapping_neg()]].concat().iter().map(|byte| format!("{byte:02X}")).collect();
    format!(":{digits}\r\n").into()
}

pub fn crc_fits(frame: &[u8]) -> bool {
    frame.len() >= 4 && CRC.checksum(frame) == 0
}

pub fn mbap(transaction: u16, unit: u8, pdu: &[u8]) -> Vec<u8> {
    [&bytes(&[transaction, 0, pdu.len() as u16 + 1])[..], &[unit], pdu].concat()
}

pub fn read(address: u16, count: u16) -> Vec<u8> {
    [vec![3], bytes(&[address, count])].concat()
}

pub fn write(address: u16, value: u16) -> Vec<u8> {
    [vec![6], bytes(&[address, value])].concat()
}

pub fn write_many(address: u16, values: &[u16]) -> Vec<u8> {
    let count = values.len() as u16;
    [vec![16], bytes(&[address, count]), vec![2 * count as u8], bytes(values)].concat()
}

/// The reply to a `read`.
pub fn registers(values: &[u16]) -> Vec<u8> {
    [vec![3, 2 * values.len() as u8], bytes(values)].concat()
}

pub fn exception(function: u8, code: u8) -> Vec<u8> {
    vec![function | 0x80, code]
}

pub fn word(bytes: &[u8], offset: usize) -> u16 {
    u16::from_be_bytes([bytes[offset], bytes[offset + 1]])
}

/// Spaces are for the reader.
pub fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

pub fn noise(rng: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    (0..length).map(|_| rng.u8(..)).collect()
}

fn bytes(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}
