//! A verified credential's claims, as checks and `user.attr` see them.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::claims::Sources;
use crate::config::CredentialKind;
use crate::json::Object;

#[derive(Clone, Debug)]
pub struct Presented(Arc<View>);

#[derive(Debug)]
struct View {
    kind: CredentialKind,
    claims: Object,
    /// The names that the session has and the token lacks.
    from_session: BTreeSet<String>,
}

impl Presented {
    /// A credential without a session.
    pub fn new(kind: CredentialKind, claims: Object) -> Self {
        Self(Arc::new(View {
            kind,
            claims,
            from_session: BTreeSet::new(),
        }))
    }

    /// A local user who gave their password.
    pub fn basic(name: &str, attributes: &Sources) -> Self {
        let mut claims = attributes.access_token.clone().unwrap_or_default();
        claims.insert("sub".into(), name.into());
        claims.insert("auth_method".into(), "basic".into());
        Self::new(CredentialKind::Basic, claims)
    }

    pub(super) fn with_session(token: Object, mut upstream: Object) -> Self {
        let from_session = upstream
            .keys()
            .filter(|name| !token.contains_key(*name))
            .cloned()
            .collect();
        upstream.extend(token);
        Self(Arc::new(View {
            kind: CredentialKind::Jwt,
            claims: upstream,
            from_session,
        }))
    }

    pub fn kind(&self) -> CredentialKind {
        self.0.kind
    }

    pub fn claims(&self) -> &Object {
        &self.0.claims
    }

    /// The names in the credential itself.
    pub(super) fn own_names(&self) -> impl Iterator<Item = &String> {
        self.0
            .claims
            .keys()
            .filter(|name| !self.0.from_session.contains(*name))
    }
}
