//! Reading a whole body, within a size and a time.

use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::time::{Instant, timeout_at};

use super::held::{self, Held};
use crate::refusal::{Code, Refusal};

/// A backend may send its headers first, and work for a long time before its body.
const PATIENCE_WITH_BACKEND: Duration = Duration::from_hours(1);

/// What all bodies may hold together, unless one alone may be more than a quarter of it.
const MAX_HELD: usize = 256 * 1024 * 1024;

/// Bytes a second. A body that is slower than this, once the patience is spent, is a trickle.
const MIN_RATE: u64 = 16 * 1024;

#[derive(Clone, Copy)]
pub struct Limits {
    pub size: usize,
    /// The longest silence.
    pub patience: Duration,
}

impl Limits {
    pub fn of_reply(self) -> Self {
        Self {
            patience: PATIENCE_WITH_BACKEND,
            ..self
        }
    }
}

pub enum Unread {
    /// The same body, from its start.
    TooLarge(Body),
    /// Likewise, when other bodies hold all the memory that is set aside.
    NoRoom(Body),
    TooSlow,
    Broken(axum::Error),
}

pub async fn read_request(body: Body, limits: Limits) -> Result<Bytes, Refusal> {
    read(body, limits).await.map_err(|unread| match unread {
        Unread::TooLarge(_) => Code::BodyTooLarge.because(format!(
            "the body is larger than `limits.mcp_body_size`, {} bytes",
            limits.size
        )),
        Unread::NoRoom(_) => no_room(),
        Unread::TooSlow => Code::RequestTimeout.because("the body arrived too slowly"),
        Unread::Broken(error) => Code::InvalidRequest
            .because("the body broke off")
            .caused_by(error),
    })
}

pub fn no_room() -> Refusal {
    let refusal = Code::Unavailable.because("too many large MCP messages are being read at once");
    refusal.retry_after(Duration::from_secs(1))
}

/// Memory grows with what arrives, never with what `Content-Length` promises.
pub async fn read(mut body: Body, limits: Limits) -> Result<Bytes, Unread> {
    if body.size_hint().lower() > limits.size as u64 {
        return Err(Unread::TooLarge(body));
    }
    let mut first_wait = None;
    let mut whole = Held::new(&held::TOTAL, MAX_HELD.max(limits.size.saturating_mul(4)));
    while !body.is_end_stream() {
        // Most bodies have arrived whole, and need neither clock nor timer.
        let frame = if let Some(ready) = body.frame().now_or_never() {
            ready
        } else {
            let now = Instant::now();
            let earned = Duration::from_secs(whole.size() as u64 / MIN_RATE);
            let deadline = now.min(*first_wait.get_or_insert(now) + earned) + limits.patience;
            let waited = timeout_at(deadline, body.frame()).await;
            waited.map_err(|_| Unread::TooSlow)?
        };
        let Some(frame) = frame else { break };
        let chunk = frame
            .map_err(Unread::Broken)?
            .into_data()
            .unwrap_or_default();
        if whole.size() + chunk.len() > limits.size {
            return Err(Unread::TooLarge(rejoined(whole, chunk, body)));
        }
        if whole.size() == 0 && body.is_end_stream() {
            return Ok(chunk);
        }
        if !whole.append(&chunk) {
            return Err(Unread::NoRoom(rejoined(whole, chunk, body)));
        }
    }
    Ok(whole.into_bytes())
}

fn rejoined(start: Held, chunk: Bytes, rest: Body) -> Body {
    let begun = stream::iter([Ok(start.into_bytes()), Ok(chunk)]);
    Body::from_stream(begun.chain(rest.into_data_stream()))
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use super::*;

    const LIMITS: Limits = Limits {
        size: 4,
        patience: Duration::from_millis(20),
    };

    fn chunked(chunks: &'static [&'static str]) -> Body {
        Body::from_stream(stream::iter(chunks).map(|chunk| Ok::<_, Infallible>(*chunk)))
    }

    #[tokio::test]
    async fn a_body_at_the_limit_is_read_and_one_past_it_is_given_back_whole() {
        assert_eq!(
            read(chunked(&["ab", "cd"]), LIMITS).await.ok().unwrap(),
            "abcd"
        );
        for body in [chunked(&["ab", "cde", "f"]), Body::from("abcdef")] {
            let Err(Unread::TooLarge(again)) = read(body, LIMITS).await else {
                panic!("the limit was not kept");
            };
            assert_eq!(again.collect().await.unwrap().to_bytes(), "abcdef");
        }
    }

    #[tokio::test]
    async fn a_trickle_is_given_up_though_it_is_never_silent_for_long() {
        let trickle = stream::repeat(()).then(|()| async {
            tokio::time::sleep(LIMITS.patience / 4).await;
            Ok::<_, Infallible>("x")
        });
        let limits = Limits {
            size: 1000,
            ..LIMITS
        };
        let outcome = read(Body::from_stream(trickle), limits).await;
        assert!(matches!(outcome, Err(Unread::TooSlow)));
    }
}
