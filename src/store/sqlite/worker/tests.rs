use std::sync::mpsc::channel;

use super::*;

const NORMAL: u8 = 1;
const FULL: u8 = 2;

/// The setting under which each job ran, of batches that one connection wrote in turn.
fn levels_in(batches: &[&[Flush]]) -> Vec<u8> {
    let connection = Connection::open_in_memory().unwrap();
    connection.pragma_update(None, "synchronous", 0).unwrap();
    let (writer, (seen, levels)) = (Writer::new(connection), channel());
    let job = |&flush| {
        let (seen, (done, _)) = (seen.clone(), oneshot::channel());
        let work: Work = Box::new(move |db| {
            let level = db.pragma_query_value(None, "synchronous", |row| row.get(0))?;
            seen.send(level).unwrap();
            Ok(())
        });
        Job { work, flush, done }
    };
    for batch in batches {
        write(&writer, batch.iter().map(job).collect());
    }
    levels.try_iter().collect()
}

fn workers(folder: &std::path::Path) -> (Worker, Worker) {
    let open = || Connection::open(folder.join("test.db")).unwrap();
    let connection = open();
    let tables = "PRAGMA journal_mode = WAL; CREATE TABLE notes (text)";
    connection.execute_batch(tables).unwrap();
    let writer = Writer::new(connection);
    let lookups = Worker::for_lookups(open(), writer.clone()).unwrap();
    (Worker::for_writes(writer).unwrap(), lookups)
}

fn add_note(db: &Connection) -> rusqlite::Result<()> {
    db.execute_batch("INSERT INTO notes VALUES ('a')")
}

fn count_notes(db: &Connection) -> rusqlite::Result<u8> {
    db.query_row("SELECT count(*) FROM notes", [], |row| row.get(0))
}

#[test]
fn a_commit_is_flushed_unless_every_write_in_it_may_wait() {
    use Flush::{Later, Now};
    assert_eq!(levels_in(&[&[Now]]), [FULL]);
    assert_eq!(levels_in(&[&[Later, Now, Later]]), [FULL; 3]);
    assert_eq!(levels_in(&[&[Later; 2]]), [NORMAL; 2]);
    let in_turn = levels_in(&[&[Now], &[Later], &[Later], &[Now], &[Now]]);
    assert_eq!(in_turn, [FULL, NORMAL, NORMAL, FULL, FULL]);
}

#[tokio::test]
async fn a_lookup_neither_waits_for_a_write_nor_sees_it_early() {
    let folder = tempfile::tempdir().unwrap();
    let (writes, lookups) = workers(folder.path());
    let ((begun, has_begun), (finish, may_finish)) = (oneshot::channel(), channel());
    let slow_write = writes.run(move |db| {
        add_note(db)?;
        begun.send(()).unwrap();
        Ok(may_finish.recv())
    });
    let meanwhile = async {
        has_begun.await.unwrap();
        let seen = lookups.run(count_notes).await;
        finish.send(()).map(|()| seen.unwrap())
    };
    let (written, seen) = tokio::join!(slow_write, meanwhile);
    assert_eq!((written.unwrap(), seen), (Ok(()), Ok(0)));
    assert_eq!(lookups.run(count_notes).await.unwrap(), 1);
}

#[tokio::test]
async fn a_write_that_fails_leaves_nothing_and_the_next_one_works() {
    let folder = tempfile::tempdir().unwrap();
    let (writes, lookups) = workers(folder.path());
    let failed = writes.run(|db| add_note(db).and_then(|()| db.execute_batch("nonsense")));
    assert!(failed.await.is_err());
    assert_eq!(lookups.run(count_notes).await.unwrap(), 0);
    writes.run(add_note).await.unwrap();
    assert_eq!(lookups.run(count_notes).await.unwrap(), 1);
}

#[test]
fn lookups_fail_apart_and_leave_no_snapshot_behind() {
    let db = Connection::open_in_memory().unwrap();
    let work = |sql| -> Work { Box::new(move |db| db.query_row(sql, [], |_| Ok(()))) };
    for (batch, expected) in [
        (vec!["SELECT 1"], vec![true]),
        (vec!["nonsense", "SELECT 1"], vec![false, true]),
    ] {
        db.execute_batch("BEGIN").unwrap();
        let outcomes = read_together(&db, batch.into_iter().map(work).collect());
        assert!(outcomes.unwrap().iter().map(Result::is_ok).eq(expected));
        assert!(db.is_autocommit());
    }
}

#[test]
fn a_job_whose_caller_gave_up_is_not_served() {
    let (queue, jobs) = mpsc::channel(QUEUE_LEN);
    let enqueue = |flush| {
        let (work, (done, finished)) = (Box::new(add_note), oneshot::channel());
        assert!(queue.try_send(Job { work, flush, done }).is_ok());
        finished
    };
    drop(enqueue(Flush::Now));
    let _waiting = enqueue(Flush::Later);
    drop(queue);
    let (served, flushes) = channel();
    serve_batches(jobs, 1, |batch| served.send(batch[0].flush).unwrap());
    assert_eq!(flushes.try_iter().collect::<Vec<_>>(), [Flush::Later]);
}
