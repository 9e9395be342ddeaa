//! A bounded queue in front of a writer, so that a slow reader never stalls a request.

use std::io::{self, Write};
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::thread;
use std::time::{Duration, Instant};

use super::metrics;

const MOST_LINES: usize = 4096;
/// A reader that has stopped must not keep the process from ending.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Queue(SyncSender<Entry>);

enum Entry {
    Line(String),
    Flush(SyncSender<()>),
}

impl Queue {
    pub fn start(writer: impl Write + Send + 'static) -> io::Result<Self> {
        let (sender, entries) = mpsc::sync_channel(MOST_LINES);
        thread::Builder::new()
            .name("log".into())
            .spawn(move || drain(entries, writer))?;
        Ok(Self(sender))
    }

    pub fn push(&self, line: String) {
        if self.0.try_send(Entry::Line(line)).is_err() {
            metrics::log_line_dropped();
        }
    }

    /// Waits until all that was pushed is written.
    pub fn flush(&self) {
        let deadline = Instant::now() + FLUSH_TIMEOUT;
        let (done, flushed) = mpsc::sync_channel(1);
        while let Err(TrySendError::Full(_)) = self.0.try_send(Entry::Flush(done.clone())) {
            if Instant::now() > deadline {
                return;
            }
            thread::sleep(Duration::from_millis(5));
        }
        _ = flushed.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

/// One write for each line, so that lines stay whole beside those of other writers.
fn drain(entries: Receiver<Entry>, mut writer: impl Write) {
    for entry in entries {
        match entry {
            Entry::Line(line) => {
                if writer.write_all(line.as_bytes()).is_err() {
                    metrics::log_line_dropped();
                }
            }
            Entry::Flush(done) => _ = done.send(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_stalled_reader_costs_lines_and_each_is_counted() {
        let (mut reader, writer) = io::pipe().unwrap();
        let queue = Queue::start(writer).unwrap();
        let pushed = 3 * MOST_LINES;
        for _ in 0..pushed {
            queue.push(format!("{:99}\n", ""));
        }
        drop(queue);
        let mut written = String::new();
        reader.read_to_string(&mut written).unwrap();
        let dropped = pushed - written.lines().count();
        assert!(dropped >= MOST_LINES);
        let counter = format!("swapgate_log_lines_dropped_total {dropped}\n");
        assert!(metrics::encode().contains(&counter));
    }

    #[test]
    fn a_flush_waits_for_every_line() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let queue = Queue::start(file.reopen().unwrap()).unwrap();
        (0..1000).for_each(|n| queue.push(format!("{n}\n")));
        queue.flush();
        let written = std::fs::read_to_string(file.path()).unwrap();
        assert_eq!(written.lines().count(), 1000);
    }
}
