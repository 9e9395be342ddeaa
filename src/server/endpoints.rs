//! The paths that the gateway keeps for itself, and the limits on them.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt as _, LengthLimitError, Limited};
use hyper::body::Body as _;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt as _;

use crate::config::Limits;
use crate::domain::Domain;
use crate::oauth;
use crate::proxy::{Proxy, Visit};
use crate::rate_limit::{AddressKey, RateLimiter};
use crate::refusal::{Code, Refusal};
use crate::telemetry::metrics::RouteMetrics;

pub struct Endpoints {
    pub metrics: RouteMetrics,
    all: Vec<Endpoint>,
    domain: Arc<Domain>,
    oauth: Router,
    oauth_rate: RateLimiter<AddressKey>,
    draining: CancellationToken,
}

pub struct Endpoint {
    path: String,
    kind: Kind,
}

#[derive(Clone, Copy)]
enum Kind {
    Health,
    Readiness,
    ForwardAuth,
    /// Metadata and keys, which every client and backend must be able to read.
    Document,
    OAuth,
}

impl Endpoints {
    pub fn new(domain: &Arc<Domain>, draining: CancellationToken) -> Self {
        let base = domain.config.public_url.path();
        let fixed = [
            ("/healthz", Kind::Health),
            ("/readyz", Kind::Readiness),
            ("/oauth/auth", Kind::ForwardAuth),
        ];
        let fixed = fixed.map(|(path, kind)| Endpoint {
            path: [base, path].concat(),
            kind,
        });
        let of_oauth = oauth::own_paths(&domain.config).into_iter().map(|path| {
            let is_document = path.contains("/.well-known/") || path.ends_with("/oauth/jwks");
            let kind = if is_document {
                Kind::Document
            } else {
                Kind::OAuth
            };
            Endpoint { path, kind }
        });
        Self {
            metrics: RouteMetrics::new("gateway"),
            all: fixed.into_iter().chain(of_oauth).collect(),
            domain: domain.clone(),
            oauth: oauth::router(domain.clone()),
            oauth_rate: RateLimiter::new(domain.config.limits.oauth_rate),
            draining,
        }
    }

    pub fn at(&self, path: &str) -> Option<&Endpoint> {
        self.all.iter().find(|endpoint| endpoint.path == path)
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.all.iter().map(|endpoint| endpoint.path.as_str())
    }

    pub async fn serve(
        &self,
        endpoint: &Endpoint,
        proxy: &Proxy,
        visit: &mut Visit<'_>,
        body: Body,
    ) -> Result<Response<Body>, Refusal> {
        match endpoint.kind {
            Kind::Health => Ok(plain(StatusCode::OK, "ok\n")),
            Kind::Readiness => Ok(self.readiness()),
            // A front proxy hides this path by its own reading of it, which may not be ours.
            Kind::ForwardAuth if visit.head.uri.path() != endpoint.path => {
                Err(Code::NotFound.because("there is nothing at this path"))
            }
            Kind::ForwardAuth => proxy.forward_auth(visit).await,
            Kind::Document => Ok(self.call_oauth(&endpoint.path, visit, Ok(body)).await),
            Kind::OAuth => {
                let body = self
                    .oauth_rate
                    .check(&visit.source.address.into())
                    .map(|()| body);
                Ok(self.call_oauth(&endpoint.path, visit, body).await)
            }
        }
    }

    fn readiness(&self) -> Response<Body> {
        if self.draining.is_cancelled() {
            plain(StatusCode::SERVICE_UNAVAILABLE, "shutting down\n")
        } else if self.domain.is_ready() {
            plain(StatusCode::OK, "ok\n")
        } else {
            plain(
                StatusCode::SERVICE_UNAVAILABLE,
                "the store does not answer\n",
            )
        }
    }

    async fn call_oauth(
        &self,
        path: &str,
        visit: &Visit<'_>,
        body: Result<Body, Refusal>,
    ) -> Response<Body> {
        let mut head = visit.head.clone();
        let whole = async { read_whole(body?, &self.domain.config.limits).await }.await;
        let body = whole.unwrap_or_else(|refusal| {
            head.extensions.insert(refusal);
            Bytes::new()
        });
        if head.uri.path() != path {
            let query = head
                .uri
                .query()
                .map(|query| format!("?{query}"))
                .unwrap_or_default();
            head.uri = Uri::try_from([path, &query].concat()).unwrap_or(head.uri);
        }
        head.extensions.insert(visit.caller);
        let Ok(response) = self
            .oauth
            .clone()
            .oneshot(Request::from_parts(head, Body::from(body)))
            .await;
        response
    }
}

pub async fn read_whole(body: Body, limits: &Limits) -> Result<Bytes, Refusal> {
    let limit = limits.oauth_body_size;
    let too_large = || {
        Code::BodyTooLarge.because(format!(
            "the body is larger than `limits.oauth_body_size`, {limit} bytes"
        ))
    };
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    match tokio::time::timeout(limits.header_timeout, Limited::new(body, limit).collect()).await {
        Ok(Ok(whole)) => Ok(whole.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(Code::InvalidRequest
            .because("the request's body broke off")
            .caused_by(error)),
        Err(_) => {
            Err(Code::RequestTimeout
                .because("the body did not arrive within `limits.header_timeout`"))
        }
    }
}

fn plain(status: StatusCode, text: &'static str) -> Response<Body> {
    let mut response = Response::new(Body::from(text));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
