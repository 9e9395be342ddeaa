//! What the stores on a server do when it notifies, crashes or hangs.

use tokio::time::timeout;

use super::*;
use crate::store::feed::Log;
use crate::store::postgres::Postgres;
use crate::store::redis::Redis;

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn postgres_recovers_and_loses_no_change() {
    let place = Place::new(Some(Brand::Postgres)).await;
    let (url, tls) = (
        place.server.as_ref().unwrap().url(),
        Outbound::new(None).unwrap().tls(),
    );
    let together = join_all((0..8).map(|_| Postgres::open(&url, &tls))).await;
    recovers(place, together.into_iter().map(Result::unwrap).collect()).await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn redis_recovers_and_loses_no_change() {
    let place = Place::new(Some(Brand::Redis)).await;
    let (url, tls) = (
        place.server.as_ref().unwrap().url(),
        Outbound::new(None).unwrap().tls(),
    );
    let together = join_all((0..8).map(|_| Redis::open(&url, tls.clone()))).await;
    recovers(place, together.into_iter().map(Result::unwrap).collect()).await;
}

async fn recovers(mut place: Place, mut replicas: Vec<impl Store + Log>) {
    replicas.truncate(2);
    let (reader, writer) = (&replicas[0], &replicas[1]);
    let server = place.server.as_mut().unwrap();
    let answers = async || {
        eventually("the store answers", async || {
            let (one, other) =
                tokio::join!(reader.count(Kind::Session), writer.count(Kind::Session));
            one.is_ok() && other.is_ok()
        })
        .await;
    };
    is_notified(reader, writer).await;
    let mut cursor = latest(reader).await;

    write(writer, session("before")).await;
    server.stop();
    assert!(reader.changes(Some(&cursor), Duration::ZERO).await.is_err());
    assert!(writer.put(session("lost"), Expect::Absent).await.is_err());
    server.resume().await;
    answers().await;
    write(writer, session("after")).await;

    server.freeze();
    let (feed, entry) = tokio::join!(
        reader.changes(Some(&cursor), Duration::ZERO),
        writer.get(Kind::Session, "after")
    );
    assert!(feed.is_err() && entry.is_err());
    server.thaw();
    answers().await;

    assert_eq!(
        news(reader, &mut cursor).await.unwrap(),
        ["before", "after"]
    );
    is_notified(reader, writer).await;
}

/// Several times, since the bell also rings when listening begins.
async fn is_notified(reader: &impl Log, writer: &dyn Store) {
    for _ in 0..5 {
        let rung = reader.bell().rung();
        write(writer, session("ring")).await;
        timeout(PATIENCE / 2, rung).await.expect("a notification");
    }
}
