//! A bounded queue in front of a writer, so that a slow reader never stalls a request.

use std::io::{self, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::time::{Duration, Instant};
use std::{iter, thread};

use tracing::Level;

use super::line::Line;
use super::metrics;

const MOST_LINES: usize = 4096;
/// The most that Linux writes to a pipe in one piece.
const ATOMIC_WRITE: usize = 4096;
/// Lines gather meanwhile. Waking the writer for each would cost more than making it.
const PAUSE: Duration = Duration::from_millis(5);
/// A reader that has stopped must not keep the process from ending.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Queue {
    entries: SyncSender<Entry>,
    /// Lines that were dropped since the stream last said so.
    untold: AtomicU64,
}

enum Entry {
    Line(String),
    Flush(SyncSender<()>),
}

impl Queue {
    pub fn start(writer: impl Write + Send + 'static) -> io::Result<Self> {
        let (entries, received) = mpsc::sync_channel(MOST_LINES);
        thread::Builder::new()
            .name("log".into())
            .spawn(move || drain(&received, writer))?;
        Ok(Self {
            entries,
            untold: AtomicU64::new(0),
        })
    }

    /// Drops `line` if the queue is full. The next line that fits says how many are missing.
    pub fn push(&self, line: &Line, render: fn(&Line) -> String) {
        let untold = self.untold.swap(0, Relaxed);
        let mut text = render(line);
        if untold > 0 {
            let mut gap = Line::new(
                Level::WARN,
                "lines were dropped, since their reader was too slow",
            );
            gap.add("dropped", untold);
            text.insert_str(0, &render(&gap));
        }
        if self.entries.try_send(Entry::Line(text)).is_err() {
            self.untold.fetch_add(untold + 1, Relaxed);
            metrics::log_line_dropped();
        }
    }

    /// Waits until all that was pushed is written.
    pub fn flush(&self) {
        let deadline = Instant::now() + FLUSH_TIMEOUT;
        let (done, flushed) = mpsc::sync_channel(1);
        while let Err(TrySendError::Full(_)) = self.entries.try_send(Entry::Flush(done.clone())) {
            if Instant::now() > deadline {
                return;
            }
            thread::sleep(Duration::from_millis(5));
        }
        _ = flushed.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

fn drain(entries: &Receiver<Entry>, writer: impl Write) {
    let mut batch = Batch {
        writer,
        text: String::new(),
    };
    while let Ok(first) = entries.recv() {
        for entry in iter::once(first).chain(entries.try_iter()) {
            match entry {
                Entry::Line(line) => batch.add(&line),
                Entry::Flush(done) => {
                    batch.write();
                    _ = done.send(());
                }
            }
        }
        batch.write();
        thread::sleep(PAUSE);
    }
}

/// Whole lines that go out in one write, so that they stay whole beside those of other writers.
struct Batch<W> {
    writer: W,
    text: String,
}

impl<W: Write> Batch<W> {
    fn add(&mut self, line: &str) {
        if self.text.len() + line.len() > ATOMIC_WRITE {
            self.write();
        }
        self.text.push_str(line);
    }

    fn write(&mut self) {
        if self.writer.write_all(self.text.as_bytes()).is_err() {
            self.text.lines().for_each(|_| metrics::log_line_dropped());
        }
        self.text.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    fn push(queue: &Queue, message: &str) {
        queue.push(&Line::new(Level::INFO, message), Line::to_text);
    }

    #[test]
    fn a_stalled_reader_costs_lines_and_each_is_counted() {
        let (mut reader, writer) = io::pipe().unwrap();
        let queue = Queue::start(writer).unwrap();
        let pushed = 3 * MOST_LINES;
        (0..pushed).for_each(|_| push(&queue, &format!("{:99}", "kept")));
        let reading = thread::spawn(move || {
            let mut written = String::new();
            reader.read_to_string(&mut written).map(|_| written)
        });
        let (done, flushed) = mpsc::sync_channel(1);
        queue.entries.send(Entry::Flush(done)).unwrap();
        flushed.recv().unwrap();
        push(&queue, "after the gap");
        drop(queue);

        let written = reading.join().unwrap().unwrap();
        let dropped = pushed - written.matches("kept").count();
        assert!(dropped >= MOST_LINES);
        let told = written
            .lines()
            .filter_map(|line| line.split_once("dropped=")?.1.parse::<usize>().ok());
        assert_eq!(told.sum::<usize>(), dropped);
        let counter = format!("swapgate_log_lines_dropped_total {dropped}\n");
        assert!(metrics::encode().contains(&counter));
    }

    #[test]
    fn each_write_is_whole_lines_that_a_pipe_takes_in_one_piece() {
        struct Writes(mpsc::Sender<Vec<u8>>);
        impl Write for Writes {
            fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
                self.0.send(bytes.to_vec()).unwrap();
                Ok(bytes.len())
            }
            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }
        let (sender, writes) = mpsc::channel();
        let queue = Queue::start(Writes(sender)).unwrap();
        (0..1000).for_each(|n| push(&queue, &"x".repeat(n)));
        drop(queue);
        let writes: Vec<_> = writes.iter().collect();
        assert!(
            writes
                .iter()
                .all(|it| it.len() <= ATOMIC_WRITE && it.ends_with(b"\n"))
        );
        assert_eq!(
            writes
                .concat()
                .split_inclusive(|&byte| byte == b'\n')
                .count(),
            1000
        );
    }

    #[test]
    fn a_flush_waits_for_every_line() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let queue = Queue::start(file.reopen().unwrap()).unwrap();
        (0..1000).for_each(|n| push(&queue, &n.to_string()));
        queue.flush();
        let written = std::fs::read_to_string(file.path()).unwrap();
        assert_eq!(written.lines().count(), 1000);
    }
}
