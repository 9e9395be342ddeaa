//! A thread that owns one connection, and takes jobs from a bounded queue.

use std::thread::{self, JoinHandle};
use std::time::Duration;

use rusqlite::{Connection, TransactionBehavior};
use tokio::sync::mpsc::error::TryRecvError;
use tokio::sync::{mpsc, oneshot};

use crate::store::{StoreError, in_time};

const QUEUE_LEN: usize = 1024;
const LONGEST_REST: Duration = Duration::from_secs(1);

/// The most writes that share one commit, and so one flush to the disk.
const BATCH_LEN: usize = 256;

pub struct Worker {
    // Fields drop in order: closing the queue ends the thread, which is then waited for.
    queue: mpsc::Sender<Job>,
    thread: JoinOnDrop,
}

type Work = Box<dyn FnOnce(&Connection) -> rusqlite::Result<()> + Send>;

struct Job {
    work: Work,
    flush: Flush,
    done: oneshot::Sender<Result<(), String>>,
}

/// When a commit must reach the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flush {
    Now,
    Later,
}

impl Worker {
    pub fn reader(connection: Connection) -> Result<Self, StoreError> {
        Self::spawn("sqlite-read", move |queue| read_each(&connection, queue))
    }

    pub fn writer(connection: Connection) -> Result<Self, StoreError> {
        Self::spawn("sqlite-write", |queue| write_in_batches(connection, queue))
    }

    /// What `work` returned; from a writer, only once it is on the disk.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.run_flushing(Flush::Now, work).await
    }

    pub async fn run_flushing<T: Send + 'static>(
        &self,
        flush: Flush,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (answer, answered) = oneshot::channel();
        let (done, finished) = oneshot::channel();
        let work: Work = Box::new(|connection| {
            drop(answer.send(work(connection)?));
            Ok(())
        });
        let stopped = || StoreError::Failed("SQLite's thread has stopped".into());
        in_time(async {
            let sent = self.queue.send(Job { work, flush, done }).await;
            sent.map_err(|_| stopped())?;
            // Other requests that are ready add their jobs first, and share one switch of threads.
            tokio::task::yield_now().await;
            if finished.is_empty() {
                self.thread.wake();
            }
            let outcome = finished.await.map_err(|_| stopped())?;
            outcome.map_err(StoreError::Failed)?;
            answered.await.map_err(|_| stopped())
        })
        .await
    }

    fn spawn(
        name: &str,
        serve: impl FnOnce(mpsc::Receiver<Job>) + Send + 'static,
    ) -> Result<Self, StoreError> {
        let (queue, jobs) = mpsc::channel(QUEUE_LEN);
        let thread = thread::Builder::new().name(name.into());
        Ok(Self {
            queue,
            thread: JoinOnDrop(Some(thread.spawn(|| serve(jobs))?)),
        })
    }
}

fn read_each(connection: &Connection, mut queue: mpsc::Receiver<Job>) {
    loop {
        match queue.try_recv() {
            Ok(Job { done, .. }) if done.is_closed() => {}
            Ok(Job { work, done, .. }) => {
                drop(done.send(work(connection).map_err(|error| error.to_string())));
            }
            // With a limit: a queue full of jobs whose callers left before waking it must drain.
            Err(TryRecvError::Empty) => thread::park_timeout(LONGEST_REST),
            Err(TryRecvError::Disconnected) => return,
        }
    }
}

fn write_in_batches(mut connection: Connection, mut queue: mpsc::Receiver<Job>) {
    let mut batch = Vec::new();
    while queue.blocking_recv_many(&mut batch, BATCH_LEN) > 0 {
        // A caller that gave up has reported a failure, which a late write would contradict.
        batch.retain(|job| !job.done.is_closed());
        let must_flush = batch.iter().any(|job| job.flush == Flush::Now);
        let jobs = batch.drain(..).map(|job| (job.work, job.done));
        let (works, callers): (Vec<_>, Vec<_>) = jobs.unzip();
        let outcome = commit(&mut connection, works, must_flush).map_err(|error| error.to_string());
        for caller in callers {
            drop(caller.send(outcome.clone()));
        }
    }
}

/// All or none: entries are checked beforehand, so what fails one write is the disk's fault.
fn commit(connection: &mut Connection, works: Vec<Work>, must_flush: bool) -> rusqlite::Result<()> {
    // With a write-ahead log, a power cut under NORMAL loses whole commits and damages nothing.
    connection.execute_batch(if must_flush {
        "PRAGMA synchronous = FULL"
    } else {
        "PRAGMA synchronous = NORMAL"
    })?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    for work in works {
        work(&transaction)?;
    }
    transaction.commit()
}

/// The last connection to close folds the write-ahead log into the database file.
struct JoinOnDrop(Option<JoinHandle<()>>);

impl JoinOnDrop {
    fn wake(&self) {
        self.0.iter().for_each(|handle| handle.thread().unpark());
    }
}

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        self.wake();
        if let Some(thread) = self.0.take() {
            drop(thread.join());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NORMAL: u8 = 1;
    const FULL: u8 = 2;

    /// The setting under which each job of one batch ran.
    fn levels_in_batch(flushes: &[Flush]) -> Vec<u8> {
        let (queue, jobs) = mpsc::channel(QUEUE_LEN);
        let (seen, levels) = std::sync::mpsc::channel();
        let enqueue = |&flush| {
            let (seen, (done, finished)) = (seen.clone(), oneshot::channel());
            let work: Work = Box::new(move |db| {
                let level = db.pragma_query_value(None, "synchronous", |row| row.get(0))?;
                seen.send(level).unwrap();
                Ok(())
            });
            assert!(queue.try_send(Job { work, flush, done }).is_ok());
            finished
        };
        let _callers: Vec<_> = flushes.iter().map(enqueue).collect();
        drop(queue);
        let connection = Connection::open_in_memory().unwrap();
        connection
            .execute_batch("PRAGMA synchronous = OFF")
            .unwrap();
        write_in_batches(connection, jobs);
        levels.try_iter().collect()
    }

    #[test]
    fn a_commit_is_flushed_unless_every_write_in_it_may_wait() {
        assert_eq!(levels_in_batch(&[Flush::Now]), [FULL]);
        assert_eq!(levels_in_batch(&[Flush::Later, Flush::Now]), [FULL; 2]);
        assert_eq!(levels_in_batch(&[Flush::Later; 2]), [NORMAL; 2]);
    }
}
