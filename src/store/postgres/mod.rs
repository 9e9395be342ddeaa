//! The store on PostgreSQL. Each call is one statement, so a gateway that stalls holds no lock.

mod connect;
mod schema;
mod statements;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use deadpool_postgres::{Object, Pool};
use rustls::ClientConfig;
use tokio_postgres::types::ToSql;
use tokio_util::task::AbortOnDropHandle;

use self::connect::Server;
use super::feed::{self, Bell, Change, KEPT, Log};
use super::row::{Row, now, random};
use super::{
    Cursor, Entry, Expect, Feed, Kind, Page, Revision, Store, StoreError, Stored, in_time, sweep,
};

type Params<'a> = [&'a (dyn ToSql + Sync)];

pub struct Postgres {
    pool: Pool,
    bell: Arc<Bell>,
    _listener: AbortOnDropHandle<()>,
}

impl Postgres {
    pub async fn open(url: &str, tls: &ClientConfig) -> Result<Self, StoreError> {
        let server = Server::at(url, tls)?;
        let pool = server.pool()?;
        let mut client = pool.get().await?;
        schema::migrate(&mut client).await?;
        in_time(schema::warn_unless_durable(&client)).await?;
        let bell = Arc::<Bell>::default();
        Ok(Self {
            pool,
            bell: bell.clone(),
            _listener: feed::keep_listening(move || server.clone().listen(bell.clone())),
        })
    }

    async fn query<T>(
        &self,
        statement: &str,
        params: &Params<'_>,
        read: impl Fn(&tokio_postgres::Row) -> Result<T, tokio_postgres::Error>,
    ) -> Result<Vec<T>, StoreError> {
        let client = self.pool.get().await?;
        let rows = in_time(async {
            let statement = client.prepare_cached(statement).await?;
            Ok(client.query(&statement, params).await?)
        })
        .await;
        if rows.is_err() {
            // It may lead to a server that is gone, or is no longer the primary.
            drop(Object::take(client));
        }
        Ok(rows?.iter().map(read).collect::<Result<_, _>>()?)
    }

    async fn entries(
        &self,
        kind: Kind,
        statement: &str,
        params: &Params<'_>,
    ) -> Result<Vec<Stored>, StoreError> {
        let read = |row: &_| Ok(to_row(row)?.into_stored(kind));
        self.query(statement, params, read).await
    }

    async fn number(&self, statement: &str, params: &Params<'_>) -> Result<u64, StoreError> {
        let numbers = self.query(statement, params, |row| row.try_get(0)).await?;
        Ok(numbers.first().copied().map_or(0, i64::unsigned_abs))
    }
}

#[async_trait]
impl Store for Postgres {
    async fn get(&self, kind: Kind, id: &str) -> Result<Option<Stored>, StoreError> {
        let params: &Params = &[&kind.name(), &id, &now()];
        Ok(self.entries(kind, statements::GET, params).await?.pop())
    }

    async fn get_linked(
        &self,
        kind: Kind,
        id: &str,
        linked: Kind,
    ) -> Result<Option<(Stored, Option<Stored>)>, StoreError> {
        let params: &Params = &[&kind.name(), &id, &now(), &linked.name()];
        let rows = self.query(statements::GET_LINKED, params, to_row).await?;
        let mut rows = rows.into_iter();
        let (row, other) = (rows.next(), rows.next().map(|it| it.into_stored(linked)));
        Ok(row.map(|row| (row.into_stored(kind), other)))
    }

    async fn put(&self, entry: Entry, expect: Expect) -> Result<Option<Revision>, StoreError> {
        let (kind, row, now) = (entry.kind, Row::new(entry), now());
        let (statement, condition): (_, &Params) = match &expect {
            Expect::Anything => (statements::INSERT, &[&i64::MAX]),
            Expect::Absent => (statements::INSERT, &[&now]),
            Expect::Revision(Revision(wanted)) => (statements::UPDATE, &[&now, wanted]),
        };
        let columns: &Params = &[
            &kind.name(),
            &row.id,
            &mark(kind),
            &row.tags,
            &row.expires_at,
            &row.revision,
            &row.value,
        ];
        let params = [columns, condition].concat();
        let written = |_: &_| Ok(Revision(row.revision));
        Ok(self.query(statement, &params, written).await?.pop())
    }

    async fn take(
        &self,
        kind: Kind,
        id: &str,
        revision: Option<Revision>,
    ) -> Result<Option<Stored>, StoreError> {
        let wanted = revision.map(|Revision(wanted)| wanted);
        let params: &Params = &[&kind.name(), &id, &mark(kind), &now(), &wanted];
        Ok(self.entries(kind, statements::TAKE, params).await?.pop())
    }

    async fn list(&self, kind: Kind, page: Page<'_>) -> Result<Vec<Stored>, StoreError> {
        let limit = page.limit.try_into().unwrap_or(i64::MAX);
        let range: &Params = &[&kind.name(), &page.after.unwrap_or(""), &now(), &limit];
        match &page.tag {
            Some(tag) => {
                let params = [range, &[tag]].concat();
                self.entries(kind, statements::LIST_TAGGED, &params).await
            }
            None => self.entries(kind, statements::LIST, range).await,
        }
    }

    async fn count(&self, kind: Kind) -> Result<u64, StoreError> {
        self.number(statements::COUNT, &[&kind.name()]).await
    }

    async fn changes(&self, cursor: Option<&Cursor>, wait: Duration) -> Result<Feed, StoreError> {
        feed::follow(self, cursor, wait).await
    }

    async fn sweep(&self) -> Result<bool, StoreError> {
        let params: &Params = &[&now(), &i64::from(sweep::BATCH), &i64::from(KEPT)];
        Ok(self.number(statements::SWEEP, params).await? >= sweep::BATCH.into())
    }
}

impl Log for Postgres {
    const POLL: Duration = Duration::from_millis(500);

    fn bell(&self) -> &Bell {
        &self.bell
    }

    async fn newest(&self) -> Result<Option<Change>, StoreError> {
        let newest = self.query(statements::NEWEST_CHANGE, &[], to_change);
        Ok(newest.await?.pop())
    }

    async fn read_from(&self, position: Option<&str>) -> Result<Vec<Change>, StoreError> {
        let position: i64 = position.and_then(|text| text.parse().ok()).unwrap_or(0);
        let params: &Params = &[&position, &i64::from(KEPT)];
        self.query(statements::CHANGES_FROM, params, to_change)
            .await
    }
}

fn mark(kind: Kind) -> Option<i64> {
    kind.is_watched().then(random)
}

fn to_row(row: &tokio_postgres::Row) -> Result<Row, tokio_postgres::Error> {
    Ok(Row {
        id: row.try_get("id")?,
        value: row.try_get("value")?,
        tags: row.try_get("tags")?,
        expires_at: row.try_get("expires_at")?,
        revision: row.try_get("revision")?,
    })
}

fn to_change(row: &tokio_postgres::Row) -> Result<Change, tokio_postgres::Error> {
    Ok(Change {
        position: row.try_get::<_, i64>("position")?.to_string(),
        mark: row.try_get("mark")?,
        kind: row.try_get("kind")?,
        id: row.try_get("id")?,
    })
}
