//! Routing, guarding and forwarding.

mod backend;
mod challenge;
mod cors;
mod dial;
mod dry_run;
mod forward;
mod forward_auth;
mod guard;
mod identify;
mod mcp;
mod path;
mod peer;
mod permit;
mod pool;
mod ready_headers;
mod route;
mod routing;
mod scrub;
mod tether;
mod transport;
mod upload;
mod visit;
mod web;
mod websocket;

use std::sync::Arc;

use axum::body::Body;
use http::Response;

pub use self::dial::{Dialer, Versions};
pub use self::dry_run::{dry_run, route_for};
pub use self::guard::Holder;
pub use self::path::Path;
pub use self::peer::{Peer, TrustedProxies};
pub use self::visit::Visit;

use self::cors::Cors;
use self::forward::forward;
use self::identify::Identifier;
use self::mcp::Denial;
use self::permit::Permit;
use self::route::Route;
use self::routing::{Routes, no_route};
use crate::domain::Domain;
use crate::refusal::Refusal;
use crate::telemetry::metrics::RouteMetrics;

/// The routes of one loaded config.
pub struct Proxy {
    domain: Arc<Domain>,
    routes: Routes<Route>,
    identifier: Identifier,
}

impl Proxy {
    pub fn new(domain: &Arc<Domain>, workers: usize) -> Self {
        Self {
            domain: domain.clone(),
            routes: Routes::of(&domain.config, |index, prefix| {
                Route::new(domain, index, prefix, workers)
            }),
            identifier: Identifier::new(domain),
        }
    }

    /// Answers a request whose path has been normalised, and says which route's metrics count it.
    pub async fn serve(
        &self,
        path: &Path<'_>,
        visit: &mut Visit<'_>,
        body: Body,
    ) -> Result<(Response<Body>, &RouteMetrics), Refusal> {
        let path = path
            .under(self.domain.config.public_url.path())
            .ok_or_else(no_route)?;
        let route = self.routes.find(&path)?;
        let cors = Cors::of(&route.settings.cors_origins, &visit.head.headers);
        let mut response = match cors.preflight(&visit.head) {
            Some(answer) => answer,
            None => match self.pass(route, &path, visit, body).await {
                Ok(response) => response,
                Err(denial) => route.challenge.answer(denial, visit),
            },
        };
        cors.mark(response.headers_mut());
        Ok((response, &route.metrics))
    }

    /// The request path. For a known credential, the identity and the verdict of its checks and
    /// scopes come from one look-up.
    async fn pass(
        &self,
        route: &Route,
        path: &Path<'_>,
        visit: &mut Visit<'_>,
        body: Body,
    ) -> Result<Response<Body>, Denial> {
        let link = route.link.as_ref().ok_or_else(no_route)?;
        visit.refuse_unforwardable()?;
        route.guard.check_origin(&mut visit.head.headers)?;
        self.identifier.identify(route, visit).await?;
        visit.scrub(&route.reserved);
        let (permit, body) = Permit::for_request(route, path, visit, body).await?;
        Ok(forward(permit, link, visit, body).await?)
    }
}
