//! A bound on the memory that all the large bodies being read take together.

use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;

/// Bodies up to this size are not counted, so that large ones cannot crowd them out.
const UNCOUNTED: usize = 64 * 1024;

/// The bytes that are held, across routes and reloads.
pub static TOTAL: AtomicUsize = AtomicUsize::new(0);

/// A body that counts toward a total until its last byte has been sent on.
pub struct Held {
    bytes: Vec<u8>,
    total: &'static AtomicUsize,
    bound: usize,
}

impl Held {
    pub fn new(total: &'static AtomicUsize, bound: usize) -> Self {
        Self {
            bytes: Vec::new(),
            total,
            bound,
        }
    }

    /// Says whether there was room.
    pub fn append(&mut self, chunk: &[u8]) -> bool {
        let more = counted(self.size() + chunk.len()) - counted(self.size());
        let grown = |total: usize| Some(total + more).filter(|total| *total <= self.bound);
        let has_room = more == 0
            || self
                .total
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, grown)
                .is_ok();
        if has_room {
            self.bytes.extend_from_slice(chunk);
        }
        has_room
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn into_bytes(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.total
            .fetch_sub(counted(self.size()), Ordering::Relaxed);
    }
}

fn counted(size: usize) -> usize {
    size.saturating_sub(UNCOUNTED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_body_needs_room_and_a_small_one_does_not() {
        static TOTAL: AtomicUsize = AtomicUsize::new(0);
        let (mut first, mut second) = (Held::new(&TOTAL, 10), Held::new(&TOTAL, 10));
        assert!(first.append(&vec![0; UNCOUNTED + 10]));
        let being_sent = first.into_bytes();

        assert!(second.append(&vec![0; UNCOUNTED]));
        assert!(!second.append(&[0]));
        drop(being_sent);
        assert!(second.append(&[0]));
        drop(second);
        assert_eq!(TOTAL.load(Ordering::Relaxed), 0);
    }
}
