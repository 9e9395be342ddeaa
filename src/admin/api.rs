//! `/admin/api/`, for a caller whose token has been checked.

use http::StatusCode;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::{Value, json};

use super::search::Search;
use super::{Call, Outcome, actions, not_found};
use crate::pages;
use crate::refusal::{Code, Refusal};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rotation {
    #[serde(default)]
    revoke: bool,
}

pub async fn answer(call: &Call<'_>, path: &[&str]) -> Outcome {
    let domain = call.domain;
    let body = match (call.head.method.as_str(), path) {
        ("GET", ["sessions"]) => {
            let found = Search::of(call)?.sessions(domain).await?;
            json!({ "sessions": found.items, "next": found.next })
        }
        ("DELETE", ["sessions", id]) => {
            actions::end_session(call, &decoded(id)?).await?;
            json!({ "ended": 1 })
        }
        ("POST", ["subjects", subject, "revoke"]) => {
            let ended = actions::revoke_subject(call, &decoded(subject)?).await?;
            json!({ "ended": ended })
        }
        ("GET", ["clients"]) => {
            let found = Search::of(call)?.clients(domain).await?;
            json!({ "clients": found.items, "next": found.next })
        }
        ("DELETE", ["clients", id]) => {
            let ended = actions::remove_client(call, &decoded(id)?).await?;
            json!({ "ended": ended })
        }
        ("GET", ["keys"]) => {
            let ring = domain.keys.ring().await?;
            json!({ "keys": ring.summaries(domain.records.now()) })
        }
        ("POST", ["keys", "rotate"]) => {
            let Rotation { revoke } = call.json()?;
            let id = actions::rotate_keys(call, revoke).await?;
            json!({ "kid": id })
        }
        ("GET", ["embed"]) => embedding(call).await?,
        ("PUT", ["embed"]) => {
            actions::set_embedding(call, &call.json()?).await?;
            embedding(call).await?
        }
        ("DELETE", ["embed"]) => {
            actions::reset_embedding(call).await?;
            embedding(call).await?
        }
        ("POST", ["explain"]) => {
            let explanation = actions::dry_run(call, &call.json()?).await?;
            json!(explanation)
        }
        _ => return Err(not_found()),
    };
    Ok(pages::json(StatusCode::OK, &body))
}

async fn embedding(call: &Call<'_>) -> Result<Value, Refusal> {
    let (choice, is_stored) = actions::embedding(call).await?;
    let source = if is_stored { "store" } else { "file" };
    Ok(json!({ "embed": choice, "source": source }))
}

fn decoded(segment: &str) -> Result<String, Refusal> {
    let text = percent_decode_str(segment).decode_utf8().map(String::from);
    text.map_err(|_| Code::InvalidRequest.because("the path is not UTF-8"))
}
