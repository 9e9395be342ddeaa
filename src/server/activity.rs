//! Tells when a connection is idle. hyper times the headers of HTTP/1, but not those of HTTP/2.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use http::Version;
use tokio_util::task::TaskTracker;

#[derive(Clone, Default)]
pub struct Activity(Arc<Counts>);

#[derive(Default)]
struct Counts {
    requests: AtomicUsize,
    is_http1: AtomicBool,
    streams: TaskTracker,
}

impl Activity {
    /// Notes a request whose headers are complete.
    pub fn note(&self, version: Version) {
        self.0.requests.fetch_add(1, Relaxed);
        self.0.is_http1.store(version != Version::HTTP_2, Relaxed);
    }

    pub fn has_begun(&self) -> bool {
        self.0.requests.load(Relaxed) > 0
    }

    /// Resolves after a whole `period` with no new request, once no stream is open.
    pub async fn idle_for(&self, period: Duration) {
        loop {
            let before = self.0.requests.load(Relaxed);
            tokio::time::sleep(period).await;
            if self.0.is_http1.load(Relaxed) {
                return std::future::pending().await;
            }
            if self.0.requests.load(Relaxed) == before && self.0.streams.is_empty() {
                return;
            }
        }
    }
}

/// hyper runs each HTTP/2 stream as a task.
impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Activity {
    fn execute(&self, stream: F) {
        self.0.streams.spawn(stream);
    }
}
