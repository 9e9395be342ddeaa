//! What a client's JSON-RPC messages ask for.

use std::sync::Arc;

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, TRANSFER_ENCODING};
use serde_json::Value;

use super::outline::{Outline, Shape};
use crate::policy::Kind;
use crate::refusal::{Code, Refusal};

/// Each message of a batch may run a script and write an audit event.
const MAX_BATCH: usize = 100;

/// One message, or a batch.
#[derive(Default)]
pub struct Messages {
    pub each: Vec<Message>,
    pub is_batch: bool,
}

pub struct Message {
    /// A request's; a notification and a response are not answered.
    pub id: Option<Value>,
    /// A response has none.
    pub method: Option<String>,
    pub intent: Intent,
    /// Read only for a script.
    pub arguments: Option<Arc<Value>>,
}

#[derive(Debug, PartialEq)]
pub enum Intent {
    Housekeeping,
    List,
    Use(Kind, Vec<String>),
    Unknown,
}

/// Every key that a decision reads.
macro_rules! message_shape {
    ($($more:expr)?) => {
        Shape::Members(&[
            ("jsonrpc", Shape::SCALAR),
            ("id", Shape::SCALAR),
            ("method", Shape::SCALAR),
            ("params", Shape::Members(&[
                ("name", Shape::SCALAR),
                ("uri", Shape::SCALAR),
                ("ref", REFERENCE),
                ("notifications", Shape::Members(&[("resourceSubscriptions", Shape::SCALAR)])),
                $($more)?
            ])),
        ])
    };
}

const REFERENCE: Shape = Shape::Members(&[
    ("type", Shape::SCALAR),
    ("name", Shape::SCALAR),
    ("uri", Shape::SCALAR),
]);
const WITHOUT_ARGUMENTS: Shape = message_shape!();
const WITH_ARGUMENTS: Shape = message_shape!(("arguments", Shape::Everything));

impl Messages {
    /// Reads a body that was sent to the transport.
    pub fn read(headers: &HeaderMap, body: &[u8], with_arguments: bool) -> Result<Self, Refusal> {
        Self::from_outline(outline_of(headers, body, with_arguments)?)
    }

    /// Reads a body that was sent beside the transport. It may be anything, but many servers take
    /// messages at any path, so those that it does hold are found.
    pub fn find(headers: &HeaderMap, body: &[u8], with_arguments: bool) -> Result<Self, Refusal> {
        if body.is_empty() {
            return Ok(Self::default());
        }
        check_encoding(headers)?;
        if !begins_like_json(body) {
            return Ok(Self::default());
        }
        let outline = outline_of(headers, body, with_arguments)?;
        let is_call = |value: &Outline<'_>| value.get("method").is_some();
        match &outline {
            Outline::Array(items) if items.iter().any(is_call) => Self::from_outline(outline),
            single if is_call(single) => Self::from_outline(outline),
            _ => Ok(Self::default()),
        }
    }

    /// The ids that await an answer.
    pub fn ids(&self) -> impl Iterator<Item = &Value> {
        self.each.iter().filter_map(|message| message.id.as_ref())
    }

    pub fn tools(&self) -> impl Iterator<Item = &str> {
        self.each.iter().filter_map(Message::tool)
    }

    pub fn ask_for_list(&self) -> bool {
        self.each
            .iter()
            .any(|message| message.intent == Intent::List)
    }

    fn from_outline(outline: Outline<'_>) -> Result<Self, Refusal> {
        let Outline::Array(batch) = outline else {
            return Message::from_outline(outline).map(Self::from);
        };
        if !(1..=MAX_BATCH).contains(&batch.len()) {
            return Err(invalid(format!("a batch holds 1 to {MAX_BATCH} messages")));
        }
        let each = batch.into_iter().map(Message::from_outline);
        Ok(Self {
            each: each.collect::<Result<_, _>>()?,
            is_batch: true,
        })
    }
}

impl From<Message> for Messages {
    fn from(message: Message) -> Self {
        Self {
            each: vec![message],
            is_batch: false,
        }
    }
}

impl Message {
    /// A call as the dry run imagines it.
    pub fn tool_call(name: &str) -> Self {
        Self {
            id: None,
            method: Some("tools/call".into()),
            intent: Intent::Use(Kind::Tool, vec![name.into()]),
            arguments: None,
        }
    }

    pub fn tool(&self) -> Option<&str> {
        match &self.intent {
            Intent::Use(Kind::Tool, names) => names.first().map(String::as_str),
            _ => None,
        }
    }

    fn from_outline(mut outline: Outline<'_>) -> Result<Self, Refusal> {
        if !matches!(outline, Outline::Object(_)) {
            return Err(invalid("a JSON-RPC message is an object"));
        }
        let id = match outline.take("id").unwrap_or_default() {
            Outline::Null => None,
            id @ (Outline::Text(_) | Outline::Number(_)) => Some(id.into()),
            _ => return Err(invalid("`id` must be a string or a number")),
        };
        let mut params = outline.take("params").unwrap_or_default();
        let arguments = params.take("arguments").map(|it| Arc::new(it.into()));
        let (id, method, intent) = match outline.get("method") {
            None if outline.get("jsonrpc").is_some() => (None, None, Intent::Housekeeping),
            _ => {
                let method = text(outline.at("method"), "method")?;
                let intent = intent_of(&method, &params)?;
                (id, Some(method), intent)
            }
        };
        Ok(Self {
            id,
            method,
            intent,
            arguments,
        })
    }
}

fn intent_of(method: &str, params: &Outline<'_>) -> Result<Intent, Refusal> {
    let uses =
        |kind, holder: &Outline<'_>, key| Ok(Intent::Use(kind, vec![text(holder.at(key), key)?]));
    match method {
        "tools/call" => uses(Kind::Tool, params, "name"),
        "prompts/get" => uses(Kind::Prompt, params, "name"),
        "resources/read" | "resources/subscribe" | "resources/unsubscribe" => {
            uses(Kind::Resource, params, "uri")
        }
        "completion/complete" => match params.at("ref").at("type").as_str() {
            Some("ref/prompt") => uses(Kind::Prompt, params.at("ref"), "name"),
            Some("ref/resource") => uses(Kind::Resource, params.at("ref"), "uri"),
            _ => Err(invalid("`ref` must name a prompt or a resource")),
        },
        "subscriptions/listen" => subscriptions(params.at("notifications")),
        "tools/list" | "prompts/list" | "resources/list" | "resources/templates/list" => {
            Ok(Intent::List)
        }
        "initialize" | "server/discover" | "ping" | "logging/setLevel" | "tasks/get"
        | "tasks/result" | "tasks/update" | "tasks/cancel" | "tasks/list" => {
            Ok(Intent::Housekeeping)
        }
        _ if method.starts_with("notifications/") => Ok(Intent::Housekeeping),
        // Without a policy an unknown method passes, and this one would pass `tool_scopes` too.
        _ if method.eq_ignore_ascii_case("tools/call") => {
            Err(invalid("write `tools/call` in lower case"))
        }
        _ => Ok(Intent::Unknown),
    }
}

fn subscriptions(filter: &Outline<'_>) -> Result<Intent, Refusal> {
    let key = "resourceSubscriptions";
    let uris = match (filter, filter.at(key)) {
        (Outline::Object(_), Outline::Null) => Vec::new(),
        (_, Outline::Array(uris)) => {
            let uris = uris.iter().map(|uri| text(uri, key));
            uris.collect::<Result<_, _>>()?
        }
        _ => return Err(invalid("`notifications` must be an object that lists URIs")),
    };
    Ok(Intent::Use(Kind::Resource, uris))
}

/// Servers trim names and cut them at a NUL, and URL parsers skip tabs and line ends.
fn text(value: &Outline<'_>, key: &str) -> Result<String, Refusal> {
    let is_plain = |text: &str| {
        text.bytes().all(|byte| byte.is_ascii_graphic())
            || text.trim() == text && !text.contains(char::is_control)
    };
    match value.as_str() {
        Some(text) if is_plain(text) => Ok(text.into()),
        Some(_) => Err(invalid(format!(
            "`{key}` has a control character, or space around it"
        ))),
        None => Err(invalid(format!("`{key}` must be a string"))),
    }
}

fn outline_of<'a>(
    headers: &HeaderMap,
    body: &'a [u8],
    with_arguments: bool,
) -> Result<Outline<'a>, Refusal> {
    check_encoding(headers)?;
    let text = str::from_utf8(body).map_err(|_| invalid("the body is not UTF-8"))?;
    let shape = if with_arguments {
        WITH_ARGUMENTS
    } else {
        WITHOUT_ARGUMENTS
    };
    Outline::read(text, shape).map_err(|error| invalid(format!("the body's JSON: {error}")))
}

/// The backend must decode these bytes as the gateway does.
fn check_encoding(headers: &HeaderMap) -> Result<(), Refusal> {
    let is_other_than = |name, plain: &[u8]| {
        let mut values = headers.get_all(name).iter();
        values.any(|value| !value.as_bytes().eq_ignore_ascii_case(plain))
    };
    if is_other_than(CONTENT_ENCODING, b"identity") || is_other_than(TRANSFER_ENCODING, b"chunked")
    {
        return Err(invalid(
            "this route reads bodies, and takes no compressed one",
        ));
    }
    let types = headers.get_all(CONTENT_TYPE).iter();
    for content_type in types.filter(|&it| it != "application/json") {
        let content_type = String::from_utf8_lossy(content_type.as_bytes()).to_ascii_lowercase();
        let is_utf8 = |after_name: &str| {
            let value = after_name.split(';').next().unwrap_or_default().trim();
            matches!(value, "=utf-8" | "=\"utf-8\"" | "=utf8")
        };
        if !content_type.split("charset").skip(1).all(is_utf8) {
            return Err(invalid("this route reads bodies, and takes UTF-8 only"));
        }
    }
    Ok(())
}

/// Past what a lenient parser skips: space, byte order marks, and the zeros of UTF-16 and UTF-32.
fn begins_like_json(body: &[u8]) -> bool {
    let first = body.iter().find(|byte| byte.is_ascii_graphic());
    matches!(first, Some(b'{' | b'[' | b'/'))
}

fn invalid(description: impl Into<std::borrow::Cow<'static, str>>) -> Refusal {
    Code::InvalidRequest.because(description)
}

#[cfg(test)]
mod tests;
