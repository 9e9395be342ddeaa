//! A request's body on its way to the backend, and how far it has come.

use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use hyper::body::{Body as _, Frame, SizeHint};
use tokio::time::Instant;

use super::scrub::Reserved;

struct Upload {
    body: Body,
    reserved: Reserved,
    progress: Arc<Mutex<Progress>>,
}

#[derive(Clone, Copy)]
pub struct Progress {
    /// When the last piece went by.
    pub at: Instant,
    /// Whether the client owes the next piece.
    is_up_to_client: bool,
    pub is_broken: bool,
}

/// A view of an upload's progress.
pub struct Gauge(Option<Arc<Mutex<Progress>>>);

/// Passes `body` on with no reserved header among its trailers.
pub fn start(body: Body, reserved: &Reserved) -> (Body, Gauge) {
    if body.is_end_stream() {
        return (Body::empty(), Gauge(None));
    }
    let progress = Arc::new(Mutex::new(Progress {
        at: Instant::now(),
        is_up_to_client: false,
        is_broken: false,
    }));
    let upload = Upload {
        body,
        reserved: reserved.clone(),
        progress: progress.clone(),
    };
    (Body::new(upload), Gauge(Some(progress)))
}

impl Gauge {
    /// None for a request with no body.
    pub fn read(&self) -> Option<Progress> {
        Some(
            *self
                .0
                .as_ref()?
                .lock()
                .unwrap_or_else(PoisonError::into_inner),
        )
    }

    pub fn is_up_to_client(&self) -> bool {
        self.read().is_some_and(|progress| progress.is_up_to_client)
    }
}

impl hyper::body::Body for Upload {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let mut polled = Pin::new(&mut self.body).poll_frame(context);
        let mut progress = self.progress.lock().unwrap_or_else(PoisonError::into_inner);
        progress.is_up_to_client = polled.is_pending();
        progress.is_broken |= matches!(polled, Poll::Ready(Some(Err(_))));
        if let Poll::Ready(Some(Ok(frame))) = &mut polled {
            progress.at = Instant::now();
            if let Some(trailers) = frame.trailers_mut() {
                self.reserved.remove_from(trailers, false);
            }
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
