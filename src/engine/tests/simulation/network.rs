//! The way back from a serial server or a device: it cuts, joins and holds bytes, and it breaks.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;

use super::plant::Plant;

pub const TRANSIT: Duration = Duration::from_micros(300);

#[derive(Default)]
pub struct Network {
    packets: VecDeque<(Duration, Vec<u8>)>,
    /// The far end has no connection, whether or not the gateway knows.
    pub is_broken: bool,
    kept: Vec<u8>,
    pub unreachable_until: Duration,
}

impl Network {
    pub fn send(&mut self, now: Duration, plant: &Plant, random: &mut Rng, bytes: &[u8]) {
        if self.is_broken {
            return self.kept.extend(bytes.iter().filter(|_| plant.keeps_bytes));
        }
        let (first, second) = bytes.split_at(random.usize(..=bytes.len()));
        for piece in [first, second].into_iter().filter(|piece| !piece.is_empty()) {
            let due = now + TRANSIT + plant.jitter.mul_f64(random.f64());
            match self.packets.back_mut() {
                Some((earlier, packet)) if *earlier >= due => packet.extend(piece),
                _ => self.packets.push_back((due, piece.to_vec())),
            }
        }
    }

    pub fn break_off(&mut self, plant: &Plant) {
        self.is_broken = true;
        self.kept.extend(self.packets.drain(..).flat_map(|(_, packet)| packet).filter(|_| plant.keeps_bytes));
    }

    pub fn connect(&mut self, now: Duration, plant: &Plant, random: &mut Rng) {
        self.break_off(plant);
        self.is_broken = false;
        let kept = std::mem::take(&mut self.kept);
        self.send(now, plant, random, &kept);
    }

    pub fn lose_all(&mut self) {
        self.packets.clear();
        self.kept.clear();
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.packets.front().map(|(due, _)| *due)
    }

    pub fn take_due(&mut self, now: Duration) -> Option<Vec<u8>> {
        self.packets.pop_front_if(|(due, _)| *due <= now).map(|(_, packet)| packet)
    }
}
