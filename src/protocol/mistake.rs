//! What clients get wrong about framing.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mistake {
    /// To a listener for Modbus TCP.
    RtuFrames,
    /// To a listener for RTU over TCP.
    TcpFrames,
    /// The length of a multiple write leaves out its data.
    ShortLength,
    /// Again and again, its bytes are no valid request.
    Illegible,
}

/// Tells [`Mistake::Illegible`] from the odd damaged frame.
#[derive(Default)]
pub struct Legibility {
    /// Since the last valid frame.
    failures: u8,
}

impl Legibility {
    pub fn note(&mut self, is_legible: bool) {
        self.failures = if is_legible { 0 } else { self.failures.saturating_add(1) };
    }

    pub fn take_mistake(&mut self) -> Option<Mistake> {
        (self.failures >= 3).then(|| {
            self.failures = 0;
            Mistake::Illegible
        })
    }
}
