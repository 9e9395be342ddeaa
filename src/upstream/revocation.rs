//! Giving a session's tokens back to the provider (RFC 7009).

use super::{Error, Tokens, Upstream, github, peer, reply};
use crate::config::Provider;
use crate::outbound::Reply;

impl Upstream {
    /// Revoking a refresh token also ends the access tokens that came with it.
    pub async fn revoke(&self, tokens: &Tokens) -> Result<(), Error> {
        let endpoints = self.endpoints.get().await?;
        let credentials = self.credentials(&endpoints);
        let request = if let Some(url) = &endpoints.revocation {
            let (kind, token) = match &tokens.refresh_token {
                Some(token) => ("refresh_token", token),
                None => ("access_token", &tokens.access_token),
            };
            let fields = [("token", token.as_str()), ("token_type_hint", kind)];
            peer::post_form(url, &credentials, &fields)?
        } else if let (Provider::GitHub, Some(url), Some(secret)) = (
            self.config.provider,
            &endpoints.userinfo,
            credentials.secret,
        ) {
            github::revocation(url, credentials.client_id, secret, &tokens.access_token)?
        } else {
            return Err(Error::invalid(
                "the provider names no revocation endpoint; set `revocation_url`",
            ));
        };
        let read = |reply: Reply| {
            if reply.status().is_success() {
                return Ok(());
            }
            Err(reply::unexpected("the revocation endpoint", &reply))
        };
        self.peer.call("revocation", request, read).await
    }
}
