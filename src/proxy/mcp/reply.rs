//! What is done to a backend's response before the client sees it.

use std::sync::Arc;

use axum::body::Body;
use http::header::{CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use url::{Position, Url};

use super::body::{self, Unread};
use super::mailbox::Mailbox;
use super::message::Messages;
use super::{Caller, EVENT_STREAM, Mcp, Site, lists, stream};
use crate::policy::Permissions;
use crate::proxy::path::strip_segments;
use crate::refusal::{Code, Refusal};

/// What an admitted request leaves behind for its response.
pub struct Exchange {
    site: Arc<Site>,
    subject: String,
    /// The session id as the client sent it.
    session: Option<HeaderValue>,
    /// Of a GET, which may open the older transport's stream or resume another.
    get_path: Option<String>,
    /// When policy decides what a list shows.
    permissions: Option<Arc<Permissions>>,
    /// If so, a later call may be denied, too.
    pub has_read_body: bool,
    messages: Messages,
}

impl Exchange {
    pub(super) fn new(
        mcp: &Mcp,
        caller: &Caller<'_>,
        head: &Parts,
        session: Option<HeaderValue>,
    ) -> Self {
        Self {
            site: mcp.site.clone(),
            subject: caller.subject.into(),
            session,
            get_path: (head.method == Method::GET).then(|| caller.path.as_str().into()),
            permissions: mcp.rules.enforce_policy.then(|| caller.permissions.clone()),
            has_read_body: mcp.needs_body(),
            messages: Messages::default(),
        }
    }

    pub(super) fn expect_answers_to(&mut self, mut messages: Messages) {
        for message in &mut messages.each {
            message.arguments = None;
        }
        self.messages = messages;
    }

    pub async fn reply(self, response: Response<Body>) -> Result<Response<Body>, Refusal> {
        let (mut head, body) = response.into_parts();
        if head.status == StatusCode::UNAUTHORIZED && !self.site.passes_401 {
            return Err(backend_refused_the_gateway());
        }
        let binding = self.site.binding(&self.subject);
        binding.bind_session(&mut head.headers, self.session.as_ref())?;

        // Errors pass unchanged: clients tell the protocol's era from them.
        // A 202 is a receipt: the older transport sends the answer on its stream.
        let body = if !head.status.is_success() || head.status == StatusCode::ACCEPTED {
            body
        } else if has_type(&head.headers, EVENT_STREAM) {
            self.relay_events(&mut head.headers, body)?
        } else {
            self.filter_document(&mut head.headers, body).await?
        };
        Ok(Response::from_parts(head, body))
    }

    fn relay_events(self, headers: &mut HeaderMap, body: Body) -> Result<Body, Refusal> {
        if is_compressed(headers) && self.filters_lists() {
            return Err(unfilterable("it is compressed"));
        }
        if is_compressed(headers) || !self.filters_lists() && self.get_path.is_none() {
            return Ok(body);
        }
        headers.remove(CONTENT_LENGTH);
        if self.expects_list() {
            make_private(headers);
        }
        Ok(stream::relay(self, body))
    }

    /// Any JSON reply is looked at: a server that routes answers by id can be led to give a list
    /// in answer to something else.
    async fn filter_document(&self, headers: &mut HeaderMap, body: Body) -> Result<Body, Refusal> {
        let is_read = self.expects_list() || has_type(headers, "application/json");
        if !self.filters_lists() || !is_read {
            return Ok(body);
        }
        if is_compressed(headers) {
            return Err(unfilterable("it is compressed"));
        }
        let whole = match body::read(body, self.site.limits.of_reply()).await {
            Ok(whole) => whole,
            Err(Unread::TooLarge(body) | Unread::NoRoom(body)) if !self.expects_list() => {
                return Ok(body);
            }
            Err(Unread::TooLarge(_)) => return Err(too_large()),
            Err(Unread::NoRoom(_)) => return Err(body::no_room()),
            Err(Unread::TooSlow) => {
                return Err(Code::GatewayTimeout.because("the backend's reply stalled"));
            }
            Err(Unread::Broken(error)) => {
                return Err(Code::BadGateway
                    .because("the backend's reply broke off")
                    .caused_by(error));
            }
        };
        if !self.expects_list() && !lists::may_be_in(&whole) {
            return Ok(whole.into());
        }
        let Some(filtered) = self.filter(&whole)? else {
            return Ok(whole.into());
        };
        headers.insert(CONTENT_LENGTH, filtered.len().into());
        make_private(headers);
        Ok(filtered.into())
    }

    /// `json` less what the caller may not see, or `None` if nothing in it needs a change.
    pub(super) fn filter(&self, json: &[u8]) -> Result<Option<String>, Refusal> {
        let Some(permissions) = self
            .permissions
            .as_ref()
            .filter(|_| !json.trim_ascii().is_empty())
        else {
            return Ok(None);
        };
        let sees = |kind, name: &str| permissions.mcp_list(kind, name).is_allowed();
        // The parser's own message could quote the reply.
        lists::filter(json, &sees)
            .map_err(|_| unfilterable("it is not JSON of the shape that MCP gives a list"))
    }

    /// The older transport's endpoint as the client is to use it, and where its denials will wait.
    pub(super) fn open_endpoint(&self, named: &[u8]) -> Result<(String, Option<Mailbox>), Refusal> {
        let target = str::from_utf8(named)
            .ok()
            .and_then(|it| self.public_target(it.trim()));
        let target = target.ok_or_else(|| {
            Code::BadGateway
                .because("the backend's MCP message endpoint does not lie under the route's `path`")
        })?;
        let (bound, mac) = self.site.binding(&self.subject).bind_endpoint(&target);
        Ok((bound, self.has_read_body.then(|| Mailbox::open(mac))))
    }

    fn public_target(&self, named: &str) -> Option<String> {
        let Site {
            public_url,
            prefix,
            backend,
            ..
        } = &*self.site;
        let stream = Url::parse(&public_url.join(self.get_path.as_ref()?)).ok()?;
        let mapped = backend.as_ref()?.public_location(named);
        let url = stream.join(mapped.as_deref().unwrap_or(named)).ok()?;
        strip_segments(url.path(), &[public_url.path(), prefix].concat())?;
        let is_ours = url.origin() == stream.origin() && !url.path().starts_with("//");
        is_ours.then(|| url[Position::BeforePath..Position::AfterQuery].into())
    }

    pub(super) fn filters_lists(&self) -> bool {
        self.permissions.is_some()
    }

    pub(super) fn expects_list(&self) -> bool {
        self.filters_lists() && self.messages.ask_for_list()
    }

    pub(super) fn answers_get(&self) -> bool {
        self.get_path.is_some()
    }

    pub(super) fn messages(&self) -> &Messages {
        &self.messages
    }

    pub(super) fn size_limit(&self) -> usize {
        self.site.limits.size
    }
}

/// Passed on, a 401 would send the client to sign in, again and again.
fn backend_refused_the_gateway() -> Refusal {
    Code::BadGateway
        .because("the backend did not accept the gateway's credential")
        .caused_by(
            "it answered 401: see the route's `authorization`, `backend_audience` and `headers`",
        )
}

pub(super) fn too_large() -> Refusal {
    unfilterable("it is larger than `limits.mcp_body_size`")
}

fn unfilterable(cause: &str) -> Refusal {
    Code::BadGateway
        .because("the backend's reply could not be filtered")
        .caused_by(cause)
}

fn has_type(headers: &HeaderMap, wanted: &str) -> bool {
    let sent = headers
        .get(CONTENT_TYPE)
        .and_then(|it| it.as_bytes().get(..wanted.len()));
    sent.is_some_and(|sent| sent.eq_ignore_ascii_case(wanted.as_bytes()))
}

fn is_compressed(headers: &HeaderMap) -> bool {
    headers
        .get_all(CONTENT_ENCODING)
        .iter()
        .any(|it| it != "identity")
}

/// The body is now this person's alone.
fn make_private(headers: &mut HeaderMap) {
    headers.remove(ETAG);
    headers.insert(
        CACHE_CONTROL,
        HeaderValue::from_static("no-store, no-transform"),
    );
}
