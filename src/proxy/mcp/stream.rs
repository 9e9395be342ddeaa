//! Relaying an event stream: each event goes out as soon as it is whole, changed where it must be.

use axum::BoxError;
use axum::body::{Body, BodyDataStream};
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::events::{Event, Splitter};
use super::mailbox::Mailbox;
use super::reply::{self, Exchange};
use super::{denial, lists};
use crate::refusal::Refusal;
use crate::telemetry;

pub fn relay(exchange: Exchange, body: Body) -> Body {
    let relay = Relay {
        exchange,
        source: body.into_data_stream(),
        chunk: Bytes::new(),
        splitter: Splitter::default(),
        mailbox: None,
        mode: Mode::Reading,
    };
    Body::from_stream(stream::try_unfold(relay, |mut relay| async {
        let piece = relay.next().await?;
        Ok::<_, BoxError>(piece.map(|piece| (piece, relay)))
    }))
}

struct Relay {
    exchange: Exchange,
    source: BodyDataStream,
    /// What has arrived and is not yet split.
    chunk: Bytes,
    splitter: Splitter,
    mailbox: Option<Mailbox>,
    mode: Mode,
}

#[derive(PartialEq)]
enum Mode {
    Reading,
    /// Nothing that follows could need a change.
    Passing,
    Ended,
}

impl Relay {
    async fn next(&mut self) -> Result<Option<Bytes>, BoxError> {
        while self.mode != Mode::Ended {
            match self.next_piece() {
                Ok(None) => {}
                Ok(piece) => return Ok(piece),
                Err(refusal) => return self.give_up(refusal).map(Some),
            }
            let arrived = tokio::select! {
                arrived = self.source.next() => arrived,
                Some(answer) = next_answer(self.mailbox.as_mut()) => {
                    return Ok(Some(Event::message(&answer)));
                }
            };
            let Some(chunk) = arrived else {
                // Some clients read an event that the end of the stream cut short.
                self.mode = Mode::Ended;
                let rest = self.splitter.rest();
                let rest = self
                    .rewrite(rest)
                    .or_else(|refusal| self.give_up(refusal))?;
                return Ok(Some(rest).filter(|rest| !rest.is_empty()));
            };
            self.chunk = chunk?;
        }
        Ok(None)
    }

    fn next_piece(&mut self) -> Result<Option<Bytes>, Refusal> {
        if self.mode == Mode::Passing {
            return Ok(Some(std::mem::take(&mut self.chunk)).filter(|chunk| !chunk.is_empty()));
        }
        let limit = self.exchange.size_limit();
        let too_large = match self.splitter.next_piece(&mut self.chunk) {
            Some(event) if event.size() <= limit => return self.rewrite(event).map(Some),
            Some(event) => event,
            None if self.splitter.held() > limit => self.splitter.rest(),
            None => return Ok(None),
        };
        let exchange = &self.exchange;
        if exchange.expects_list() || exchange.filters_lists() && exchange.answers_get() {
            return Err(reply::too_large());
        }
        self.mailbox = None;
        self.mode = Mode::Passing;
        Ok(Some(too_large.unchanged()))
    }

    fn rewrite(&mut self, event: Event) -> Result<Bytes, Refusal> {
        let exchange = &self.exchange;
        if exchange.answers_get() && event.kind() == b"endpoint" {
            let (endpoint, mailbox) = exchange.open_endpoint(&event.data())?;
            self.mailbox = mailbox;
            return Ok(event.with_data(endpoint.as_bytes()));
        }
        if !exchange.filters_lists() {
            // An endpoint is named in the first event or not at all.
            if self.mode == Mode::Reading && self.mailbox.is_none() && event.has_data() {
                self.mode = Mode::Passing;
            }
            return Ok(event.unchanged());
        }
        let is_suspect = lists::may_be_in(event.as_sent())
            || exchange.expects_list() && event.kind() == b"message";
        let filtered = if is_suspect {
            exchange.filter(&event.data())?
        } else {
            None
        };
        Ok(match filtered {
            Some(filtered) => event.with_data(filtered.as_bytes()),
            None => event.unchanged(),
        })
    }

    /// The status is long gone. Requests that wait here get an error; any other stream breaks.
    fn give_up(&mut self, refusal: Refusal) -> Result<Bytes, BoxError> {
        telemetry::refused(&refusal).record();
        self.mode = Mode::Ended;
        let answers = self
            .exchange
            .messages()
            .ids()
            .map(|id| denial::answer(id, &refusal));
        let events: Vec<_> = answers
            .map(|answer| Event::message(answer.as_bytes()))
            .collect();
        if events.is_empty() {
            return Err(refusal.into());
        }
        Ok(events.concat().into())
    }
}

async fn next_answer(mailbox: Option<&mut Mailbox>) -> Option<Bytes> {
    mailbox?.next().await
}
