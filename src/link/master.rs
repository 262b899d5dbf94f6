//! The thread that runs the port of a serial master.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::mpsc;

use super::carrier::{self, Carrier};
use crate::config::Master;
use crate::engine::responder::{News, Responder};

pub enum Command {
    /// To the request of this number.
    Answer(u16, Option<Vec<u8>>),
    Reconfigure(Arc<Master>),
    /// Ends the thread once the last reply is out.
    Stop,
}

pub struct MasterHandle {
    pub commands: mpsc::UnboundedSender<Command>,
    /// It ends once the port is closed.
    pub news: mpsc::Receiver<News>,
}

impl MasterHandle {
    pub fn spawn(master: Arc<Master>) -> io::Result<Self> {
        let ((commands, receiver), (sender, news)) = (mpsc::unbounded_channel(), mpsc::channel(64));
        let responder = Responder::new(Instant::now(), master);
        carrier::spawn("master", async move |carrier| run(carrier, responder, receiver, sender).await)?;
        Ok(Self { commands, news })
    }
}

async fn run(
    mut carrier: Carrier,
    mut responder: Responder,
    mut commands: mpsc::UnboundedReceiver<Command>,
    listener: mpsc::Sender<News>,
) {
    let (mut batch, mut is_stopping): (Vec<Command>, bool) = Default::default();
    loop {
        let wake = carrier.act(&mut responder);
        for news in responder.take_news() {
            let _ = listener.send(news).await;
        }
        let busy_until = responder.busy_until(Instant::now()).filter(|_| is_stopping);
        let (is_done, wake) = (is_stopping && busy_until.is_none(), wake.into_iter().chain(busy_until).min());
        if is_done || !carrier.wait(&mut responder, wake, &mut commands, &mut batch).await {
            return carrier.release();
        }
        for command in batch.drain(..) {
            match command {
                Command::Answer(number, reply) => responder.answer(number, reply.as_deref()),
                Command::Reconfigure(master) => responder.reconfigure(master),
                Command::Stop => is_stopping = true,
            }
        }
    }
}
