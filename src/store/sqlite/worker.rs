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
    done: oneshot::Sender<Result<(), String>>,
}

impl Worker {
    pub fn reader(connection: Connection) -> Result<Self, StoreError> {
        Self::spawn("sqlite-read", move |queue| read_each(&connection, queue))
    }

    pub fn writer(connection: Connection) -> Result<Self, StoreError> {
        Self::spawn("sqlite-write", |queue| write_in_batches(connection, queue))
    }

    /// What `work` returned; from a writer, only once it is committed.
    pub async fn run<T: Send + 'static>(
        &self,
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
            let sent = self.queue.send(Job { work, done }).await;
            sent.map_err(|_| stopped())?;
            // Other requests that are ready add their jobs first, and share one switch of threads.
            tokio::task::yield_now().await;
            self.thread.wake();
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
            Ok(Job { work, done }) => {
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
        let wanted = batch.drain(..).filter(|job| !job.done.is_closed());
        let (works, callers): (Vec<_>, Vec<_>) = wanted.map(|job| (job.work, job.done)).unzip();
        let outcome = commit(&mut connection, works).map_err(|error| error.to_string());
        for caller in callers {
            drop(caller.send(outcome.clone()));
        }
    }
}

/// All or none: entries are checked beforehand, so what fails one write is the disk's fault.
fn commit(connection: &mut Connection, works: Vec<Work>) -> rusqlite::Result<()> {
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
