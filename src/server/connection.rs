//! Serves one client's connection: TLS, HTTP/1.1 or HTTP/2, and the limits on its headers.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use futures_util::FutureExt as _;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::io::InspectReader;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::activity::Activity;
use super::head_timer::HeadTimer;
use super::tls;
use crate::config::{Config, Report};
use crate::proxy::Peer;
use crate::socket::Socket;

/// The least that hyper accepts.
const MIN_BUFFER: usize = 8 * 1024;
const MAX_STREAMS: u32 = 250;
/// Room for 16 uploads that their backends do not read. By default one would stall all the others.
const CONNECTION_WINDOW: u32 = 16 << 20;

/// How long a connection may rest between requests: longer than load balancers keep theirs.
const KEEP_ALIVE: Duration = Duration::from_secs(75);

/// At shutdown, how long a new connection has to send the request that it was opened for.
const FIRST_REQUEST_GRACE: Duration = Duration::from_secs(1);

/// What answers requests.
pub trait Handler: Clone + Send + Sync + 'static {
    fn handle(
        &self,
        request: Request<Incoming>,
        peer: &Arc<Peer>,
    ) -> impl Future<Output = Response<Body>> + Send + use<Self>;
}

/// What a connection is served under, for as long as it lasts.
pub struct Terms {
    pub tls: Option<TlsAcceptor>,
    pub max_connections: usize,
    header_size: usize,
    header_timeout: Duration,
}

impl Terms {
    pub const FOR_ADMIN: Self = Self {
        tls: None,
        max_connections: 1024,
        header_size: 32 * 1024,
        header_timeout: Duration::from_secs(10),
    };

    pub fn of(config: &Config) -> Result<Self, Report> {
        let tls = config.tls.as_ref().map(tls::acceptor).transpose();
        Ok(Self {
            tls: tls.map_err(|mistake| config.report(vec![mistake]))?,
            max_connections: config.limits.connections,
            header_size: config.limits.header_size,
            header_timeout: config.limits.header_timeout,
        })
    }
}

pub struct Connection<H> {
    pub handler: H,
    pub peer: Arc<Peer>,
    pub terms: Arc<Terms>,
    pub draining: CancellationToken,
}

impl<H: Handler> Connection<H> {
    pub async fn serve(self, stream: TcpStream) {
        let stream = Socket(stream);
        match self.terms.tls.clone() {
            // Boxed, so that a plain connection does not pay for the state of TLS.
            Some(tls) => Box::pin(self.serve_tls(tls, stream)).await,
            None => self.serve_http(stream).await,
        }
    }

    async fn serve_tls(self, tls: TlsAcceptor, stream: Socket) {
        match timeout(self.terms.header_timeout, tls.accept(stream)).await {
            Ok(Ok(stream)) => self.serve_http(Box::new(stream)).await,
            Ok(Err(error)) => tracing::debug!(peer = %self.peer.address, %error, "TLS failed"),
            Err(_) => tracing::debug!(peer = %self.peer.address, "TLS timed out"),
        }
    }

    async fn serve_http(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let activity = Activity::default();
        let service = service_fn(|request: Request<Incoming>| {
            activity.note(request.version());
            let response = self.handler.handle(request, &self.peer);
            response.map(Ok::<_, Infallible>)
        });
        let timer = HeadTimer::new(self.terms.header_timeout);
        let stream = InspectReader::new(stream, timer.listener());
        let builder = builder(&self.terms, activity.clone(), timer);
        let mut http = pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));

        // A task of its own, so that each request does not poll its timer and its token.
        let patience = self.terms.header_timeout;
        let watch = time_to_close(activity.clone(), patience, self.draining.clone());
        tokio::select! {
            biased;
            ended = &mut http => return self.note_end(ended),
            _ = AbortOnDropHandle::new(tokio::spawn(watch)) => http.as_mut().graceful_shutdown(),
        }
        // An HTTP/2 client is asked to leave, and need not oblige.
        tokio::select! {
            ended = &mut http => self.note_end(ended),
            () = activity.idle_for(patience) => {}
        }
    }

    fn note_end(&self, ended: Result<(), axum::BoxError>) {
        if let Err(error) = ended {
            tracing::debug!(peer = %self.peer.address, %error, "a connection ended early");
        }
    }
}

fn builder(terms: &Terms, activity: Activity, timer: HeadTimer) -> auto::Builder<Activity> {
    // hyper's refusal cannot name the limit, so it stops only what is far past it.
    let hard_limit = terms.header_size.saturating_mul(2).max(MIN_BUFFER);
    let mut builder = auto::Builder::new(activity);
    builder
        .http1()
        .timer(timer)
        .header_read_timeout(KEEP_ALIVE)
        .max_buf_size(hard_limit);
    builder
        .http2()
        .max_concurrent_streams(MAX_STREAMS)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_header_list_size(hard_limit.try_into().unwrap_or(u32::MAX));
    builder
}

async fn time_to_close(activity: Activity, patience: Duration, draining: CancellationToken) {
    let idle = async {
        sleep(patience).await;
        if activity.has_begun() {
            activity.idle_for(KEEP_ALIVE).await;
        }
    };
    tokio::select! {
        () = idle => {}
        () = draining.cancelled() => {
            if !activity.has_begun() {
                sleep(FIRST_REQUEST_GRACE).await;
            }
        }
    }
}
