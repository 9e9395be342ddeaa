//! Changing a session in the store, and the lease that lets one replica at a time renew it.

use std::convert::Infallible;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::renewal::Need;
use super::{Live, Session, Sessions, Unusable};
use crate::clock::Timestamp;
use crate::store::{Expect, Kind, StoreError};

/// How long others wait for a holder that has died. A live one renews it three times in this span.
pub const TERM: Duration = Duration::from_secs(6);

const MAX_ATTEMPTS: usize = 32;

#[derive(Clone, Serialize, Deserialize)]
pub struct Lease {
    holder: String,
    until: Timestamp,
}

impl Sessions {
    /// Applies `change` to the stored session, and brings `live` up to date with the result.
    pub(super) async fn amend(
        &self,
        live: &mut Live,
        change: impl Fn(&mut Session) -> Result<(), Unusable>,
    ) -> Result<(), Unusable> {
        for _ in 0..MAX_ATTEMPTS {
            let mut changed = live.session.clone();
            change(&mut changed)?;
            let expect = Expect::Revision(live.revision);
            if let Some(revision) = self.records.put_if(&live.id, &changed, expect).await? {
                (live.session, live.revision) = (changed, revision);
                return Ok(());
            }
            let held = self.records.hold(&live.id).await?.ok_or(Unusable::GONE)?;
            (live.session, live.revision) = (held.record, held.revision);
        }
        Err(StoreError::contended(Kind::Session).into())
    }

    /// Takes the lease for `holder`. False if another holder has met the need meanwhile.
    pub(super) async fn acquire(
        &self,
        live: &mut Live,
        need: Need,
        holder: &str,
    ) -> Result<bool, Unusable> {
        let watch = self.records.watch();
        let mut mark = None;
        while self.is_due(&live.session, need) {
            let now = self.records.now();
            let held_for = live.session.lease.as_ref().map(|it| now.until(it.until));
            match (held_for.filter(|left| !left.is_zero()), mark) {
                (Some(left), Some(mark)) => {
                    _ = tokio::time::timeout(left.min(TERM), watch.lapse(&[mark])).await;
                }
                (Some(_), None) => {}
                (None, _) => {
                    if self.take_lease(live, Lease::new(holder, now)).await? {
                        return Ok(true);
                    }
                }
            }
            mark = Some(watch.mark(Kind::Session, &live.id));
            *live = self.load(&live.id).await?;
        }
        Ok(false)
    }

    /// Renews the lease until it is dropped. A missed renewal is made up for by the next.
    pub(super) async fn keep_lease(&self, id: &str, holder: &str) -> Infallible {
        loop {
            tokio::time::sleep(TERM / 3).await;
            let renew = |session: Option<Session>| {
                let mut session = session.ok_or(Unusable::GONE)?;
                let lease = session.lease.as_mut().filter(|it| it.holder == holder);
                *lease.ok_or(Unusable::GONE)? = Lease::new(holder, self.records.now());
                Ok::<_, Unusable>(session)
            };
            _ = self.records.update(id, renew).await;
        }
    }

    /// False if the session has changed since `live` was read.
    async fn take_lease(&self, live: &mut Live, lease: Lease) -> Result<bool, StoreError> {
        let (mut leased, expect) = (live.session.clone(), Expect::Revision(live.revision));
        leased.lease = Some(lease);
        // Only SQLite skips the flush, and its holders lose power together with it.
        let written = self.records.put_volatile_if(&live.id, &leased, expect);
        let Some(revision) = written.await? else {
            return Ok(false);
        };
        (live.session, live.revision) = (leased, revision);
        Ok(true)
    }
}

impl Lease {
    fn new(holder: &str, now: Timestamp) -> Self {
        Self {
            holder: holder.to_owned(),
            until: now + TERM,
        }
    }
}

impl Session {
    pub(super) fn release(&mut self, holder: &str) {
        self.lease.take_if(|lease| lease.holder == holder);
    }
}
