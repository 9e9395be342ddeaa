//! The tokens that a backend can be given for an identity.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::json;

use super::{Identity, Verifier};
use crate::clock::Timestamp;
use crate::refusal::{Code, Refusal};
use crate::seal::random_id;
use crate::token::ASSERTION_LIFETIME;

/// An assertion is replaced this long before it expires, so that none expires on its way.
const TRAVEL_TIME: Duration = Duration::from_secs(30);

/// What a route adds to an assertion.
pub struct Backend<'a> {
    pub audience: &'a str,
    /// `None` when there are too many to send.
    pub roles: Option<&'a [&'a str]>,
    /// The actor that the checks found, which may be under another claim than `act`.
    pub actor: Option<&'a str>,
}

pub struct Fresh {
    pub token: String,
    pub good_until: Timestamp,
}

impl Verifier {
    /// A short-lived JWT about `identity`. Its `cat` and `typ` make it useless at the gateway.
    pub async fn assertion(
        &self,
        identity: &Identity,
        backend: Backend<'_>,
    ) -> Result<Fresh, Refusal> {
        let now = self.records.now();
        let expires_at = (now + ASSERTION_LIFETIME).min(identity.expires_at + TRAVEL_TIME);
        let mut claims: BTreeMap<_, _> = (identity.claims.iter())
            .map(|(name, value)| (name.as_str(), value))
            .collect();
        claims.remove("roles");
        // A token's `admin` and `scope` are as of its issue; the roles may have changed since.
        if identity.session_id().is_some() && !self.rules.is_admin(&identity.principal) {
            claims.remove("admin");
        }
        let other_actor = backend
            .actor
            .filter(|actor| identity.actor() != Some(actor));
        let asserted = [
            ("iss", Some(self.config.public_url.as_str().into())),
            ("aud", Some(backend.audience.into())),
            ("cat", Some("backend".into())),
            ("iat", Some(now.seconds().into())),
            ("exp", Some(expires_at.seconds().into())),
            ("jti", Some(random_id().into())),
            ("scope", Some(identity.scopes.join(" ").into())),
            ("roles", backend.roles.map(Into::into)),
            ("act", other_actor.map(|actor| json!({ "sub": actor }))),
        ];
        for (name, value) in &asserted {
            claims.extend(value.as_ref().map(|value| (*name, value)));
        }
        Ok(Fresh {
            token: self.keys.sign("JWT", &claims).await?,
            good_until: expires_at - TRAVEL_TIME,
        })
    }

    pub async fn upstream_token(&self, identity: &Identity) -> Result<Fresh, Refusal> {
        let none = "this route needs a sign-in at an identity provider";
        let id = identity
            .session_id()
            .ok_or(Code::AccessDenied.because(none))?;
        let fresh = self.sessions.upstream_token(id).await;
        let (token, good_until) = fresh.map_err(|why| why.into_refusal(Code::InvalidToken))?;
        Ok(Fresh { token, good_until })
    }
}
