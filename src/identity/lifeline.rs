//! Ends an open stream when what let it in is gone.

use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;

use super::Verifier;
use super::issuers::Vouched;
use super::own::Ties;
use crate::clock::Timestamp;
use crate::policy::Principal;
use crate::refusal::{Code, Refusal};
use crate::seal::digest;
use crate::store::{Kind, Mark, Records};

const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Lifeline(pub(super) Arc<Line>);

pub struct Line {
    pub(super) ground: Ground,
    /// A digest of the roles that the stream was let in with.
    pub(super) roles: String,
    pub(super) marks: Arc<[Mark]>,
    pub(super) expires_at: Timestamp,
    pub(super) records: Records,
    pub(super) latest: Latest,
}

/// What an identity rests on, once its credential is no longer at hand.
pub(super) enum Ground {
    Token(Ties),
    /// The id of a browser's session.
    Browser(String),
    Issuer(Vouched),
    /// A local user, and the digest of the hash that the password matched.
    User(String, String),
}

/// The verifier of the config that is in force. A stream may outlive many reloads.
#[derive(Clone, Default)]
pub struct Latest(Arc<ArcSwap<Weak<Verifier>>>);

impl Latest {
    pub fn set(&self, verifier: &Arc<Verifier>) {
        self.0.store(Arc::new(Arc::downgrade(verifier)));
    }
}

impl Lifeline {
    /// Resolves when the stream must close, with the reason. With a session that is when the session
    /// ends, however long ago the token expired; without one, also when the credential expires.
    pub async fn cut(self) -> Refusal {
        let Line { records, .. } = &*self.0;
        let (mut marks, mut until) = (self.0.marks.to_vec(), self.0.first_look());
        loop {
            let lapse = records.watch().lapse(&marks);
            _ = tokio::time::timeout(records.now().until(until), lapse).await;
            // Boxed, so that an idle stream does not carry the state of a look-up.
            match Box::pin(self.0.confirm()).await {
                Ok(confirmed) => (marks, until) = confirmed,
                Err(refusal) if refusal.is_fault() && records.watch().is_trusted() => {
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                Err(refusal) => return refusal,
            }
        }
    }
}

impl Line {
    /// A reload may end the session before the token expires; a look then tells when.
    fn first_look(&self) -> Timestamp {
        self.expires_at
            .min(self.records.now() + Duration::from_mins(1))
    }

    /// What to watch from now on, and until when.
    async fn confirm(&self) -> Result<(Vec<Mark>, Timestamp), Refusal> {
        let gone = || Code::InvalidToken.because("the credential no longer holds");
        // A reload may drop the verifier between the load and the upgrade: a fault, so tried again.
        let replaced = || Code::Unavailable.because("the config is being replaced");
        let verifier = self.latest.0.load().upgrade().ok_or_else(replaced)?;
        verifier.require_trusted_store()?;
        let (sessions, mut marks) = (&verifier.sessions, vec![verifier.keys.mark()]);
        let live = match &self.ground {
            Ground::Token(ties) => verifier.confirm_ties(ties, &mut marks).await?.1,
            Ground::Browser(id) => {
                marks.push(self.records.watch().mark(Kind::Session, id));
                let loaded = sessions.load(id).await;
                Some(loaded.map_err(|why| why.into_refusal(Code::InvalidToken))?)
            }
            Ground::Issuer(vouched) => {
                verifier.confirm_vouched(vouched, &mut marks).await?;
                None
            }
            Ground::User(name, hash) => {
                verifier
                    .has_user(name, hash)
                    .then_some(())
                    .ok_or_else(gone)?;
                None
            }
        };
        if live
            .as_ref()
            .is_some_and(|live| digest_of_roles(&live.principal) != self.roles)
        {
            return Err(Code::InvalidToken.because("the person's roles have changed"));
        }
        let until = live.map_or(self.expires_at, |live| sessions.end_of(&live.session));
        if until <= self.records.now() {
            return Err(gone());
        }
        Ok((marks, until))
    }
}

pub fn digest_of_roles(principal: &Principal) -> String {
    digest(
        &principal
            .roles()
            .into_iter()
            .map(|role| format!("{}:{role}", role.len()))
            .collect::<Vec<_>>()
            .concat(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Clock;

    #[tokio::test]
    async fn a_verifier_that_a_reload_dropped_is_no_verdict_on_the_credential() {
        let folder = tempfile::tempdir().unwrap();
        let records = Records::for_test(folder.path(), &["s"], Clock::default());
        let line = Line {
            ground: Ground::Browser("id".into()),
            roles: String::new(),
            marks: Arc::new([]),
            expires_at: records.now() + Duration::from_mins(1),
            records,
            latest: Latest::default(),
        };
        assert!(line.confirm().await.unwrap_err().is_fault());
    }
}
