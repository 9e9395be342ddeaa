//! The token endpoint: who is asking, for which grant, and the reply.

use futures_util::FutureExt as _;
use http::StatusCode;

use super::clients::{Client, authenticate};
use super::grants::{self, Issued};
use super::params::Params;
use super::{Call, Failure, Outcome};
use crate::config::Grant;
use crate::pages;
use crate::refusal::{Code, Refusal};
use crate::store::StoreError;
use crate::telemetry::metrics;

pub async fn handle(call: Call) -> Outcome {
    let params = call.params()?;
    let grant = grants::named(params.require("grant_type")?)?;
    let client = authenticate(&call, &params);
    let embedding = call.server.mint.embedding.read(&call.server.records);
    // Together they share one trip to the store. A client that fails does not wait for the other.
    // No session is read this early: a client can make its own check last for seconds.
    let (client, embedding) = tokio::try_join!(biased; client, embedding.map(Ok))?;
    let issued = issue(&call, &client, grant, &params, embedding).await;
    let issued = issued.map_err(|refusal| Failure::from(refusal).of_client(&client.id))?;

    metrics::grant(grant);
    call.audit("grant")
        .field("grant", grant)
        .subject(&issued.subject)
        .client(&client.id)
        .actor(issued.actor.as_ref())
        .optional("session", issued.session_id.as_ref())
        .field("scope", &issued.scope)
        .record();
    Ok(pages::json(StatusCode::OK, &issued))
}

async fn issue(
    call: &Call,
    client: &Client,
    grant: Grant,
    params: &Params,
    embedding: Result<(), StoreError>,
) -> Result<Issued, Refusal> {
    let server = &call.server;
    if !client.has_grant(grant) {
        return Err(Code::UnauthorizedClient.because("this client may not use this grant"));
    }
    // Before the grant, so that a failure here uses up no code.
    embedding?;
    match grant {
        Grant::AuthorizationCode => grants::code::issue(server, client, params).await,
        Grant::RefreshToken => grants::refresh::issue(server, client, params).await,
        Grant::DeviceCode => grants::device::issue(server, client, params).await,
        Grant::ClientCredentials => grants::credentials::issue(server, client, params).await,
        Grant::TokenExchange => grants::exchange::issue(server, client, params).await,
    }
}
