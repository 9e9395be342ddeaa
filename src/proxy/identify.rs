//! From a request's credential to all that a route concludes from it, worked out once.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use http::header::{AUTHORIZATION, Entry};

use super::guard::{Holder, Standing};
use super::mcp::Denial;
use super::ready_headers::{GROUPS, ReadyHeaders};
use super::route::Route;
use super::visit::Visit;
use super::web;
use crate::clock::Timestamp;
use crate::config::{self, Authorization, RouteKind};
use crate::domain::Domain;
use crate::identity::{Backend, Cache, CacheKey, Credential, Identity, Lifeline};
use crate::pages::cookies;
use crate::refusal::{Code, Refusal};

/// Short, since a script may have run out of time only because the machine was busy.
const DENIAL_TTL: Duration = Duration::from_secs(5);

/// Roughly what an entry takes beside its header values.
const BASE_WEIGHT: usize = 1024;

pub struct Identifier {
    domain: Arc<Domain>,
    cache: Cache<Arc<Known>>,
}

/// A verified credential on one route.
pub struct Known {
    pub subject: Arc<str>,
    pub client: Option<String>,
    pub lifeline: Lifeline,
    pub verdict: Result<(Standing, ReadyHeaders), Denial>,
}

impl Known {
    pub fn actor(&self) -> Option<&str> {
        self.verdict.as_ref().ok()?.0.actor.as_deref()
    }
}

impl Identifier {
    pub fn new(domain: &Arc<Domain>) -> Self {
        Self {
            domain: domain.clone(),
            cache: Cache::new(&domain.records),
        }
    }

    /// Takes the credential out of the request, and on a protected route notes whose it is.
    pub async fn identify(&self, route: &Route, visit: &mut Visit<'_>) -> Result<(), Refusal> {
        visit.authorization = take_authorization(visit)?;
        if !route.settings.is_protected() {
            return Ok(());
        }
        let credential = self.credential(route, visit)?;
        let key = self
            .cache
            .key(credential, route.index, visit.source.address);
        let known = match self.cache.get(&key) {
            Some(known) => known,
            // Boxed, so that a known credential does not carry the state of verifying one.
            None => Box::pin(self.learn(key, credential, route, visit.source.address)).await?,
        };
        visit.known = Some(known);
        Ok(())
    }

    fn credential<'a>(
        &self,
        route: &Route,
        visit: &'a Visit<'_>,
    ) -> Result<Credential<'a>, Refusal> {
        if let Some(credential) = visit
            .authorization
            .as_ref()
            .and_then(Credential::from_authorization)
        {
            return Ok(credential);
        }
        let (head, public_url) = (&visit.head, &self.domain.config.public_url);
        if route.settings.kind == RouteKind::Web
            && let Some(cookie) = cookies::session(&head.headers, public_url)
        {
            web::refuse_cross_site_write(&head.method, &head.headers, public_url)?;
            return Ok(Credential::Cookie(cookie));
        }
        Err(missing_credential())
    }

    async fn learn(
        &self,
        key: CacheKey,
        credential: Credential<'_>,
        route: &Route,
        address: IpAddr,
    ) -> Result<Arc<Known>, Refusal> {
        let Domain {
            rules, verifier, ..
        } = &*self.domain;
        let identity = verifier
            .verify(credential, &route.audience, address)
            .await?;
        let holder = Holder {
            principal: identity.principal(),
            presented: identity.presented(),
            scopes: identity.scopes(),
            client: identity.client_id(),
        };
        let (verdict, good_until) = match route.guard.assess(rules, &holder).await {
            Ok(standing) => {
                let (headers, good_until) =
                    self.headers(&route.settings, &identity, &standing).await?;
                (Ok((standing, headers.packed())), good_until)
            }
            Err(denial) => (Err(denial), Timestamp::now() + DENIAL_TTL),
        };
        let weight = BASE_WEIGHT
            + verdict.as_ref().map_or(0, |(standing, headers)| {
                standing.weight() + headers.weight()
            });
        let known = Arc::new(Known {
            subject: identity.subject().into(),
            client: identity.client_id().map(str::to_owned),
            lifeline: identity.lifeline(),
            verdict,
        });
        self.cache.insert(
            key,
            identity.validity().until(good_until),
            weight,
            known.clone(),
        );
        Ok(known)
    }

    /// What the backend is told, and until when that may be sent.
    async fn headers(
        &self,
        route: &config::Route,
        identity: &Identity,
        standing: &Standing,
    ) -> Result<(ReadyHeaders, Timestamp), Refusal> {
        let Domain {
            rules, verifier, ..
        } = &*self.domain;
        let roles = identity.principal().forwarded_roles(&route.account);
        let mut headers = ReadyHeaders::for_identity(rules, route, identity, &roles);
        let fresh = match route.authorization {
            Authorization::Assertion => {
                let backend = Backend {
                    audience: &route.backend_audience,
                    roles: (roles.is_empty() || headers.has(&GROUPS)).then_some(&roles),
                    actor: standing.actor.as_deref(),
                };
                verifier.assertion(identity, backend).await?
            }
            Authorization::Upstream => verifier.upstream_token(identity).await?,
            Authorization::Original | Authorization::None => return Ok((headers, Timestamp::MAX)),
        };
        headers.add_bearer(&fresh.token)?;
        Ok((headers, fresh.good_until))
    }
}

pub fn missing_credential() -> Refusal {
    Code::MissingCredential.because("this route needs a credential")
}

fn take_authorization(visit: &mut Visit<'_>) -> Result<Option<HeaderValue>, Refusal> {
    match visit.head.headers.entry(AUTHORIZATION) {
        Entry::Vacant(_) => Ok(None),
        Entry::Occupied(sent) if sent.iter().nth(1).is_none() => Ok(Some(sent.remove())),
        Entry::Occupied(_) => {
            Err(Code::InvalidRequest.because("the request has two Authorization headers"))
        }
    }
}
