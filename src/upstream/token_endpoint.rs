//! Calls to the token endpoint. The `oauth2` crate makes them, and reads only replies that keep
//! to the standard, so each is repaired first.

use std::pin::Pin;

use http::StatusCode;
use oauth2::basic::{
    BasicErrorResponse, BasicRevocationErrorResponse, BasicTokenIntrospectionResponse,
    BasicTokenType,
};
use oauth2::{
    AsyncHttpClient, AuthType, AuthUrl, AuthorizationCode, ClientId, ClientSecret, EndpointNotSet,
    EndpointSet, ExtraTokenFields, PkceCodeVerifier, RefreshToken, RequestTokenError, Scope,
    StandardRevocableToken, StandardTokenResponse, TokenUrl,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::form_urlencoded;

use super::endpoints::Endpoints;
use super::peer::Peer;
use super::{Error, Pending, Upstream, reply};
use crate::config::Provider;
use crate::json::Object;
use crate::outbound::{Reply, Request};

const PLACE: &str = "the token endpoint";

/// The errors by which providers say that a code or a refresh token will never work again.
const DEAD_GRANT: [&str; 8] = [
    "invalid_grant",
    // GitHub
    "bad_refresh_token",
    "bad_verification_code",
    // Entra, when a policy wants the person to sign in again
    "interaction_required",
    "login_required",
    "consent_required",
    // Slack
    "invalid_refresh_token",
    "token_revoked",
];

pub(super) type TokenReply = StandardTokenResponse<Extras, BasicTokenType>;

type Client<Urls = EndpointSet> = oauth2::Client<
    BasicErrorResponse,
    TokenReply,
    BasicTokenIntrospectionResponse,
    StandardRevocableToken,
    BasicRevocationErrorResponse,
    Urls,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    Urls,
>;

#[derive(Serialize, Deserialize)]
pub(super) struct Extras {
    pub id_token: Option<String>,
    pub refresh_expires_in: Option<u64>,
}

impl ExtraTokenFields for Extras {}

impl std::fmt::Debug for Extras {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("<secret>")
    }
}

impl Upstream {
    pub(super) async fn exchange_code(
        &self,
        endpoints: &Endpoints,
        code: &str,
        pending: &Pending,
    ) -> Result<TokenReply, Error> {
        self.client(endpoints)
            .exchange_code(AuthorizationCode::new(code.to_owned()))
            .set_pkce_verifier(PkceCodeVerifier::new(pending.verifier.clone()))
            .request_async(&Repairing(&self.peer, "code"))
            .await
            .map_err(without_body)
    }

    pub(super) async fn exchange_refresh_token(
        &self,
        endpoints: &Endpoints,
        refresh_token: &str,
        scopes: &[String],
    ) -> Result<TokenReply, Error> {
        // Entra's refresh tokens are good for any API, so it must be told again which is meant.
        let repeats_scopes = self.config.provider == Provider::Entra;
        let scopes = if repeats_scopes { scopes } else { &[] };
        let scopes: Vec<_> = scopes.iter().cloned().map(Scope::new).collect();
        self.client(endpoints)
            .exchange_refresh_token(&RefreshToken::new(refresh_token.to_owned()))
            .add_scopes(scopes)
            .request_async(&Repairing(&self.peer, "refresh"))
            .await
            .map_err(without_body)
    }

    pub(super) fn client(&self, endpoints: &Endpoints) -> Client {
        let credentials = self.credentials(endpoints);
        let client = Client::<EndpointNotSet>::new(ClientId::new(credentials.client_id.to_owned()))
            .set_auth_uri(AuthUrl::from_url(endpoints.authorization.clone()))
            .set_token_uri(TokenUrl::from_url(endpoints.token.clone()))
            .set_redirect_uri(self.redirect_uri.clone())
            .set_auth_type(if credentials.in_body {
                AuthType::RequestBody
            } else {
                AuthType::BasicAuth
            });
        match credentials.secret {
            Some(secret) => client.set_client_secret(ClientSecret::new(secret.expose().to_owned())),
            None => client,
        }
    }
}

/// The crate's own errors hold the raw body, and so the tokens.
fn without_body(error: RequestTokenError<Error, BasicErrorResponse>) -> Error {
    match error {
        RequestTokenError::Request(error) => error,
        _ => Error::outage("the exchange with the token endpoint failed"),
    }
}

/// Our HTTP client as the crate wants it, with the name of the call.
struct Repairing<'a>(&'a Peer, &'static str);

impl<'c> AsyncHttpClient<'c> for Repairing<'_> {
    type Error = Error;
    type Future = Pin<Box<dyn Future<Output = Result<Reply, Error>> + Send + 'c>>;

    fn call(&'c self, request: Request) -> Self::Future {
        Box::pin(self.0.call(self.1, request, |reply| repair(&reply)))
    }
}

fn repair(reply: &Reply) -> Result<Reply, Error> {
    let fields = reply::object(reply).unwrap_or_else(|| form_fields(reply));
    if let Some(code) = reply::error_code(&fields) {
        return Err(refusal(reply.status(), code, &fields));
    }
    let text = |name| fields.get(name)?.as_str().filter(|text| !text.is_empty());
    let seconds = |name| fields.get(name).and_then(lifetime);
    let access_token = text("access_token")
        .filter(|token| reply.status().is_success() && token.bytes().all(|c| c.is_ascii_graphic()))
        .ok_or_else(|| reply::unexpected(PLACE, reply))?;
    let repaired = json!({
        "access_token": access_token,
        "token_type": "bearer",
        "expires_in": seconds("expires_in"),
        "refresh_token": text("refresh_token"),
        "refresh_expires_in": seconds("refresh_expires_in").or(seconds("refresh_token_expires_in")),
        "id_token": text("id_token"),
        "scope": fields.get("scope").and_then(scope_words),
    });
    Ok(Reply::new(repaired.to_string().into_bytes()))
}

/// Text with a space in it is no form, and a page that mentions `&error=` is no refusal.
fn form_fields(reply: &Reply) -> Object {
    let body = reply.body().trim_ascii();
    if !body.iter().all(|c| c.is_ascii_graphic() && *c != b'<') {
        return Object::new();
    }
    form_urlencoded::parse(body)
        .map(|(name, value)| (name.into_owned(), value.into()))
        .collect()
}

/// What a server says while it is failing or shedding load is not its word on the grant.
fn refusal(status: StatusCode, code: &str, fields: &Object) -> Error {
    // Entra's `AADSTS` number is all that tells its errors apart.
    let number = fields
        .get("error_codes")
        .and_then(|codes| codes[0].as_u64());
    let number = number.map_or_else(String::new, |number| format!(" (AADSTS{number})"));
    let cause = format!("{PLACE} answered {status} with the error `{code}`{number}");
    let is_considered = matches!(status.as_u16(), 200 | 400 | 401 | 403);
    match code {
        _ if !is_considered => Error::Outage(cause),
        "temporarily_unavailable" | "server_error" | "slow_down" => Error::Outage(cause),
        _ if DEAD_GRANT.contains(&code) => Error::GrantDead(cause),
        "invalid_client" | "unauthorized_client" | "incorrect_client_credentials" => {
            Error::Invalid(format!(
                "{cause}; check `client_id`, `client_secret` and `token_auth`"
            ))
        }
        _ => Error::Invalid(cause),
    }
}

/// Whole seconds, from a number or a string. Zero is how providers say "no end".
fn lifetime(value: &Value) -> Option<u64> {
    let seconds = match value {
        Value::String(text) => text.trim().parse().ok()?,
        other => other.as_f64()?,
    };
    let life = std::time::Duration::try_from_secs_f64(seconds).ok()?;
    Some(life.as_secs()).filter(|seconds| *seconds > 0)
}

fn scope_words(value: &Value) -> Option<String> {
    let parts = match value {
        Value::String(text) => vec![text.as_str()],
        Value::Array(items) => items.iter().filter_map(Value::as_str).collect(),
        _ => return None,
    };
    let words = parts.into_iter().flat_map(|part| part.split([' ', ',']));
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    Some(words.join(" "))
}
