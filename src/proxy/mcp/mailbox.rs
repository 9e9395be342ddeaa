//! A client of the older transport hears answers only on its event stream, so that is where the
//! gateway's own answer to a denied call must go.

use std::collections::HashMap;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use tokio::sync::mpsc;

const WAITING_ANSWERS: usize = 16;
/// An answer repeats the request's id, whose size the client chooses.
const MAX_ANSWER_SIZE: usize = 16 * 1024;

type Senders = HashMap<String, mpsc::Sender<Bytes>>;

/// One for each stream that is open in this process, across reloads, under its endpoint's MAC.
static OPEN: LazyLock<Mutex<Senders>> = LazyLock::new(Mutex::default);

pub struct Mailbox {
    address: String,
    answers: mpsc::Receiver<Bytes>,
}

impl Mailbox {
    pub fn open(address: String) -> Self {
        let (sender, answers) = mpsc::channel(WAITING_ANSWERS);
        open().insert(address.clone(), sender);
        Self { address, answers }
    }

    /// Says whether the stream is on this replica and took the answer.
    pub fn deliver(address: &str, answer: Bytes) -> bool {
        let open = open();
        let mailbox = open
            .get(address)
            .filter(|_| answer.len() <= MAX_ANSWER_SIZE);
        mailbox.is_some_and(|mailbox| mailbox.try_send(answer).is_ok())
    }

    pub async fn next(&mut self) -> Option<Bytes> {
        self.answers.recv().await
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        self.answers.close();
        let mut open = open();
        // A newer stream may have been given the same endpoint.
        if open.get(&self.address).is_some_and(mpsc::Sender::is_closed) {
            open.remove(&self.address);
        }
    }
}

fn open() -> MutexGuard<'static, Senders> {
    OPEN.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_mailbox_takes_answers_only_while_its_stream_is_open() {
        let (older, mut newer) = (Mailbox::open("a".into()), Mailbox::open("a".into()));
        drop(older);
        assert!(!Mailbox::deliver("b", "no".into()));
        assert!(!Mailbox::deliver("a", vec![0; MAX_ANSWER_SIZE + 1].into()));
        assert!(Mailbox::deliver("a", "yes".into()));
        assert_eq!(newer.next().await.unwrap(), "yes");
        drop(newer);
        assert!(!open().contains_key("a"));
    }
}
