//! `/admin/sessions`, `/admin/clients` and `/admin/keys`

use askama::Template;

use super::{Frame, render, when};
use crate::admin::search::{Found, Search};
use crate::admin::{Call, Outcome};
use crate::oauth::ClientSummary;
use crate::session::SessionSummary;
use crate::telemetry::printable;
use crate::token::KeySummary;

#[derive(Template)]
#[template(path = "admin/templates/sessions.html")]
struct Sessions {
    frame: Frame,
    search: Search,
    found: Found<SessionSummary>,
}

#[derive(Template)]
#[template(path = "admin/templates/clients.html")]
struct Clients {
    frame: Frame,
    search: Search,
    found: Found<ClientSummary>,
}

#[derive(Template)]
#[template(path = "admin/templates/keys.html")]
struct Keys {
    frame: Frame,
    keys: Vec<KeySummary>,
}

pub async fn sessions(call: &Call<'_>, frame: Frame) -> Outcome {
    let search = Search::of(call)?;
    let found = search.sessions(call.domain).await?;
    Ok(render(&Sessions {
        frame,
        search,
        found,
    }))
}

pub async fn clients(call: &Call<'_>, frame: Frame) -> Outcome {
    let search = Search::of(call)?;
    let found = search.clients(call.domain).await?;
    Ok(render(&Clients {
        frame,
        search,
        found,
    }))
}

pub async fn keys(call: &Call<'_>, frame: Frame) -> Outcome {
    let ring = call.domain.keys.ring().await?;
    let keys = ring.summaries(call.domain.records.now());
    Ok(render(&Keys { frame, keys }))
}
