//! What happens to a plant that is not a reply's fault.

use std::sync::Arc;
use std::time::Duration;

use super::client::Client;
use super::plant::{self, Kind, SLAVES};
use super::wire::Sender;
use super::{World, line_of, modbus};

impl World {
    pub(super) fn upset(&mut self) {
        let (now, id, plant) = (self.epoch + self.now, self.random.u8(1..=SLAVES), &self.plant);
        match self.random.u16(..400) {
            _ if self.reopening.is_some() => {}
            0..100 if plant.has_other_master && self.now >= self.wire.busy_until + plant.silence() => {
                let theirs = [modbus::read(50, 4), modbus::read(50, 1), modbus::write(9, 0xFFFF), modbus::read(0, 4)];
                // The last is one that our clients send too. Through a slow adapter, it could pass for our echo.
                let choices = theirs.len()
                    - usize::from(plant.kind != Kind::Local || !plant.latency.is_zero() || plant.batch > 8);
                let frame = modbus::rtu(id, &theirs[self.random.usize(..choices)]);
                self.transmit("other master sends", Sender::OtherMaster, self.plant.encode(&frame, 0));
            }
            100..200 if plant.has_noise => {
                let length = self.random.usize(1..40);
                let burst = modbus::noise(&mut self.random, length);
                self.transmit("noise bursts", Sender::Noise, burst);
            }
            200..205 if plant.has_outages => {
                let (is_common, has_power) = (self.random.u8(..3) == 0, self.random.u8(..3) > 0);
                self.note("power changes", (id, is_common, has_power));
                for (_, slave) in (1..).zip(&mut self.slaves).filter(|(other, _)| is_common || *other == id) {
                    slave.has_power = has_power;
                    slave.forget_backlog();
                }
            }
            // The gateway could not know what another master asks meanwhile.
            205 if plant.has_outages && !plant.has_other_master => self.lose_port(),
            240..250 if plant.has_outages && !plant.has_other_master && plant.kind != Kind::Local => {
                self.network.break_off(plant);
                self.network.unreachable_until =
                    self.now + Duration::from_secs(plant::pick(&mut self.random, &[0, 0, 3]));
                if self.random.bool() { self.lose_port() } else { self.note("connection goes mute", ()) }
            }
            250..290 if plant.kind != Kind::Local && self.now >= self.wire.busy_until + plant.latency => {
                self.network.send(self.now, plant, &mut self.random, b"heartbeat");
                self.note("heartbeat", ());
            }
            210..220 if plant.has_reloads => {
                self.plant.edit(&mut self.random);
                self.note("reload", self.plant.bus);
                self.engine.reconfigure(now, line_of(&self.plant), Arc::default());
            }
            220..240 => {
                let place = self.random.usize(..self.clients.len());
                self.next_client += 1;
                let new = Client::random(self.next_client, &mut self.random);
                let old = std::mem::replace(&mut self.clients[place], new);
                self.note("client hangs up", old.id);
                self.engine.disconnect(now, old.id);
            }
            _ => {}
        }
    }
}
