//! The stored list of signing keys, and the rules of their succession.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm;
use serde::{Deserialize, Serialize};

use super::signing::key_failure;
use super::{ASSERTION_LIFETIME, SigningKey};
use crate::clock::Timestamp;
use crate::config::{self, Tokens};
use crate::refusal::{Code, Refusal};
use crate::seal::base64url;
use crate::store::{Kind, Record};

const MAX_KEYS: usize = 64;

/// How long a scheduled key is published before it signs, so that backends' caches have it.
const MAX_NOTICE: Duration = Duration::from_hours(24);

/// Covers a replica that hears late of a rotation, and signs with the old key meanwhile.
const RETIREMENT_SLACK: Duration = Duration::from_secs(5);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    /// In the order in which they sign.
    pub keys: Vec<Planned>,
    /// How often all keys were revoked. An open stream compares it, having outlived its token.
    pub revocations: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Planned {
    pub algorithm: Algorithm,
    pkcs8: String,
    pub created_at: Timestamp,
    pub signs_from: Timestamp,
    /// The longest life that a token signed by it may have.
    longest_ttl: Duration,
}

impl Record for Schedule {
    const KIND: Kind = Kind::Setting;
}

impl Schedule {
    pub const ID: &str = "keys";

    /// Brings the keys into line with settings that were just loaded.
    pub fn adopt(&mut self, settings: &Tokens, now: Timestamp) -> Result<(), Refusal> {
        let signing = self.keys.get(self.signing_index(now));
        if signing.is_none_or(|key| key.algorithm != algorithm(settings)) {
            self.rotate(settings, now)?;
        }
        let first = self.signing_index(now);
        for key in &mut self.keys[first..] {
            key.longest_ttl = key.longest_ttl.max(settings.access_ttl);
        }
        Ok(())
    }

    /// Drops the keys whose last token has expired, and announces the next key when it is time.
    pub fn advance(&mut self, settings: &Tokens, now: Timestamp) -> Result<(), Refusal> {
        self.drop_retired(now);
        if self.wants_successor(settings, now) {
            let signs_from = now + notice(settings);
            self.keys
                .push(Planned::generate(settings, now, signs_from)?);
        }
        Ok(())
    }

    pub fn is_due(&self, settings: &Tokens, now: Timestamp) -> bool {
        self.is_oldest_retired(now) || self.wants_successor(settings, now)
    }

    /// Adds a key that signs at once, in place of any that was only announced.
    pub fn rotate(&mut self, settings: &Tokens, now: Timestamp) -> Result<(), Refusal> {
        self.drop_retired(now);
        self.keys.truncate(self.signing_index(now) + 1);
        if self.keys.len() >= MAX_KEYS {
            return Err(Code::InvalidRequest.because(format!(
                "{MAX_KEYS} keys are still in use; wait for their tokens to expire, or revoke them"
            )));
        }
        self.keys.push(Planned::generate(settings, now, now)?);
        Ok(())
    }

    pub fn revoke_all(&mut self) {
        self.keys.clear();
        self.revocations += 1;
    }

    /// The first key signs whatever the time, so that a slow clock is never without one.
    pub fn signing_index(&self, now: Timestamp) -> usize {
        let started = self.keys.iter().rposition(|key| key.signs_from <= now);
        started.unwrap_or(0)
    }

    /// When the last token of a key expires. `None` while it has no successor.
    pub fn retires_at(&self, index: usize) -> Option<Timestamp> {
        let replaced_at = self.keys.get(index + 1)?.signs_from;
        let longest_life = self.keys[index].longest_ttl.max(ASSERTION_LIFETIME);
        Some(replaced_at + longest_life + RETIREMENT_SLACK)
    }

    fn drop_retired(&mut self, now: Timestamp) {
        while self.is_oldest_retired(now) {
            self.keys.remove(0);
        }
    }

    fn is_oldest_retired(&self, now: Timestamp) -> bool {
        self.retires_at(0).is_some_and(|end| end <= now)
    }

    fn wants_successor(&self, settings: &Tokens, now: Timestamp) -> bool {
        let announce_at = |key: &Planned| key.signs_from + settings.rotate_keys - notice(settings);
        self.keys.len() < MAX_KEYS && self.keys.last().is_none_or(|key| announce_at(key) <= now)
    }
}

impl Planned {
    fn generate(settings: &Tokens, now: Timestamp, signs_from: Timestamp) -> Result<Self, Refusal> {
        let algorithm = algorithm(settings);
        Ok(Self {
            algorithm,
            pkcs8: base64url(SigningKey::generate(algorithm)?.to_pkcs8()?),
            created_at: now,
            signs_from,
            longest_ttl: settings.access_ttl,
        })
    }

    pub fn parse(&self) -> Result<SigningKey, Refusal> {
        let der = URL_SAFE_NO_PAD.decode(&self.pkcs8);
        SigningKey::from_pkcs8(self.algorithm, &der.map_err(|_| key_failure("not base64"))?)
    }
}

fn notice(settings: &Tokens) -> Duration {
    MAX_NOTICE.min(settings.rotate_keys / 4)
}

fn algorithm(settings: &Tokens) -> Algorithm {
    match settings.algorithm {
        config::Algorithm::Es256 => Algorithm::ES256,
        config::Algorithm::EdDsa => Algorithm::EdDSA,
        config::Algorithm::Rs256 => Algorithm::RS256,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_hours(1);

    fn at(hours: u32) -> Timestamp {
        Timestamp::from_seconds(1_000_000) + HOUR * hours
    }

    fn started(settings: &Tokens) -> Schedule {
        let mut schedule = Schedule::default();
        schedule.adopt(settings, at(0)).unwrap();
        schedule
    }

    #[test]
    fn a_scheduled_key_is_published_first_and_the_old_one_outlasts_its_tokens() {
        let settings = Tokens::default();
        let mut schedule = started(&settings);
        let mut state_at = |hours| {
            schedule.advance(&settings, at(hours)).unwrap();
            assert!(!schedule.is_due(&settings, at(hours)));
            (schedule.keys.len(), schedule.signing_index(at(hours)))
        };
        assert_eq!(state_at(89 * 24 - 1), (1, 0));
        assert_eq!(state_at(89 * 24), (2, 0));
        assert_eq!(state_at(90 * 24), (2, 1));
        assert_eq!(state_at(90 * 24 + 1), (2, 1));
        assert_eq!(state_at(90 * 24 + 2), (1, 0));
    }

    #[test]
    fn a_shorter_lifetime_does_not_retire_a_key_before_its_longer_tokens() {
        let mut settings = Tokens::default();
        let mut schedule = started(&settings);
        for ttl in [HOUR * 20, HOUR] {
            settings.access_ttl = ttl;
            schedule.adopt(&settings, at(1)).unwrap();
        }
        schedule.rotate(&settings, at(2)).unwrap();
        assert_eq!(schedule.retires_at(0), Some(at(22) + RETIREMENT_SLACK));
    }

    #[test]
    fn another_algorithm_signs_at_once_beside_the_old_key() {
        let mut settings = Tokens::default();
        let mut schedule = started(&settings);
        settings.algorithm = config::Algorithm::EdDsa;
        schedule.adopt(&settings, at(1)).unwrap();
        let algorithms: Vec<_> = schedule.keys.iter().map(|key| key.algorithm).collect();
        assert_eq!(algorithms, [Algorithm::ES256, Algorithm::EdDSA]);
        assert_eq!(schedule.signing_index(at(1)), 1);
    }

    #[test]
    fn the_number_of_keys_is_bounded() {
        let settings = Tokens::default();
        let mut schedule = started(&settings);
        for _ in 1..MAX_KEYS {
            schedule.rotate(&settings, at(0)).unwrap();
        }
        assert!(schedule.rotate(&settings, at(0)).is_err());
        assert!(!schedule.wants_successor(&settings, at(90 * 24)));
        schedule.revoke_all();
        schedule.rotate(&settings, at(0)).unwrap();
        assert_eq!((schedule.keys.len(), schedule.revocations), (1, 1));
    }

    #[test]
    fn a_rotation_replaces_a_key_that_was_only_announced() {
        let settings = Tokens::default();
        let mut schedule = started(&settings);
        schedule.advance(&settings, at(89 * 24)).unwrap();
        schedule.rotate(&settings, at(89 * 24)).unwrap();
        let starts: Vec<_> = schedule.keys.iter().map(|key| key.signs_from).collect();
        assert_eq!(starts, [at(0), at(89 * 24)]);
    }

    #[test]
    fn a_key_outlasts_its_assertions_however_short_its_access_tokens() {
        let settings = Tokens {
            access_ttl: Duration::from_secs(1),
            ..Tokens::default()
        };
        let mut schedule = started(&settings);
        schedule.rotate(&settings, at(1)).unwrap();
        assert!(schedule.retires_at(0) > Some(at(1) + ASSERTION_LIFETIME));
    }
}
