//! How the provider answers when no test has told it otherwise.

use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use url::Url;

use super::{DISCOVERY, Grant, RefreshTokens, State, UPSTREAM_CLIENT};
use crate::support::{Key, Seen, json_response, now, patched, random, response, s256};

impl State {
    pub(super) fn respond(&mut self, url: &str, seen: &Seen) -> Response {
        let answer = match seen.path.as_str() {
            DISCOVERY => Ok(self.discovery(url)),
            "/jwks" => Ok(self.key_set()),
            "/authorize" => {
                return self
                    .authorize(seen)
                    .unwrap_or_else(|| refusal("invalid_request"));
            }
            "/userinfo" => self.userinfo(seen).ok_or("invalid_token"),
            "/token" | "/revoke" | "/introspect" if !self.knows_client(seen) => {
                Err("invalid_client")
            }
            "/token" => self.token(seen).ok_or("invalid_grant"),
            "/revoke" => Ok(self.revoke(seen)),
            "/introspect" => Ok(self.introspect(seen)),
            _ => Err("not_found"),
        };
        answer.map_or_else(refusal, |body| json_response(200, &body))
    }

    fn discovery(&self, url: &str) -> Value {
        let usual = json!({
            "issuer": self.settings.issuer,
            "authorization_endpoint": format!("{url}/authorize"),
            "token_endpoint": format!("{url}/token"),
            "userinfo_endpoint": format!("{url}/userinfo"),
            "jwks_uri": format!("{url}/jwks"),
            "revocation_endpoint": format!("{url}/revoke"),
            "introspection_endpoint": format!("{url}/introspect"),
            "response_types_supported": ["code"],
            "subject_types_supported": ["public"],
            "scopes_supported": ["openid", "email", "profile", "offline_access"],
            "code_challenge_methods_supported": ["S256"],
            "id_token_signing_alg_values_supported": [self.settings.keys[0].algorithm],
            "token_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post"],
        });
        patched(usual, &self.settings.discovery)
    }

    fn key_set(&self) -> Value {
        let keys: Vec<_> = self.settings.keys.iter().map(Key::jwk).collect();
        json!({"keys": keys})
    }

    fn authorize(&mut self, seen: &Seen) -> Option<Response> {
        let well_formed = seen.param("client_id")? == UPSTREAM_CLIENT
            && seen.param("response_type")? == "code"
            && seen.param("code_challenge_method")? == "S256";
        let code = well_formed.then(|| self.issue(random("upstream-code")))?;
        let grant = Grant {
            subject: self.current.clone(),
            sid: random("upstream-sid"),
            request: seen.clone(),
        };
        self.codes.insert(code.clone(), grant);

        let usual =
            json!({"code": code, "state": seen.param("state")?, "iss": self.settings.issuer});
        let mut back = Url::parse(&seen.param("redirect_uri")?).ok()?;
        for (name, value) in patched(usual, &self.settings.callback).as_object()? {
            back.query_pairs_mut().append_pair(name, value.as_str()?);
        }
        Some(response(302, &[("location", back.as_str())], ""))
    }

    fn knows_client(&self, seen: &Seen) -> bool {
        let secret = &self.settings.client_secret;
        let basic = BASE64_STANDARD.encode(format!("{UPSTREAM_CLIENT}:{secret}"));
        seen.header("authorization") == format!("Basic {basic}")
            || (seen.param("client_id").as_deref() == Some(UPSTREAM_CLIENT)
                && seen.param("client_secret").unwrap_or_default() == *secret)
    }

    fn token(&mut self, seen: &Seen) -> Option<Value> {
        let (grant, nonce, patch) = if seen.param("grant_type")? == "refresh_token" {
            (
                self.spend_refresh_token(seen)?,
                None,
                &self.settings.refresh_reply,
            )
        } else {
            let grant = self.spend_code(seen)?;
            let nonce = grant.request.param("nonce");
            (grant, nonce, &self.settings.code_reply)
        };
        let usual = json!({
            "token_type": "Bearer",
            "expires_in": 3600,
            "scope": grant.request.param("scope"),
            "access_token": self.access_token(&grant),
            "refresh_token": random("upstream-refresh"),
            "id_token": self.id_token(&grant, nonce.as_deref()),
        });
        self.last_reply = patched(usual, patch);
        if let Some(token) = self.issue_member("access_token") {
            self.access_tokens.insert(token, grant.clone());
        }
        if let Some(token) = self.issue_member("refresh_token") {
            self.refresh_tokens.insert(token, grant);
        }
        self.issue_member("id_token");
        Some(self.last_reply.clone())
    }

    fn spend_code(&mut self, seen: &Seen) -> Option<Grant> {
        let grant = self.codes.remove(&seen.param("code")?)?;
        let matches = grant.request.param("code_challenge")? == s256(&seen.param("code_verifier")?)
            && grant.request.param("redirect_uri") == seen.param("redirect_uri");
        matches.then_some(grant)
    }

    fn spend_refresh_token(&mut self, seen: &Seen) -> Option<Grant> {
        let token = seen.param("refresh_token")?;
        match self.settings.refresh_tokens {
            RefreshTokens::SingleUse => self.refresh_tokens.remove(&token),
            RefreshTokens::Reusable => self.refresh_tokens.get(&token).cloned(),
        }
    }

    fn access_token(&self, grant: &Grant) -> String {
        let claims = &self.people[&grant.subject].access_token;
        if claims.is_null() {
            return random("upstream-access");
        }
        let usual = json!({
            "iss": self.settings.issuer, "sub": grant.subject, "aud": "upstream-api",
            "iat": now(), "exp": now() + 3600, "jti": random("upstream-jti"),
        });
        self.settings.keys[0].sign(&patched(usual, claims))
    }

    fn id_token(&self, grant: &Grant, nonce: Option<&str>) -> String {
        let person = &self.people[&grant.subject];
        let protocol = json!({
            "iss": self.settings.issuer, "sub": grant.subject, "aud": UPSTREAM_CLIENT,
            "iat": now(), "exp": now() + 3600, "sid": grant.sid, "nonce": nonce,
        });
        let claims = patched(person.claims.clone(), &protocol);
        self.settings.keys[0].sign(&patched(claims, &person.id_token))
    }

    fn userinfo(&self, seen: &Seen) -> Option<Value> {
        let grant = self.access_tokens.get(seen.bearer())?;
        let person = &self.people[&grant.subject];
        let claims = patched(json!({"sub": grant.subject}), &person.claims);
        Some(patched(claims, &person.userinfo))
    }

    fn revoke(&mut self, seen: &Seen) -> Value {
        let token = seen.param("token").unwrap_or_default();
        self.access_tokens.remove(&token);
        self.refresh_tokens.remove(&token);
        json!({})
    }

    fn introspect(&self, seen: &Seen) -> Value {
        match self
            .opaque_tokens
            .get(&seen.param("token").unwrap_or_default())
        {
            Some(claims) => patched(json!({"active": true}), claims),
            None => json!({"active": false}),
        }
    }

    fn issue(&mut self, secret: String) -> String {
        self.issued.push(secret.clone());
        secret
    }

    fn issue_member(&mut self, member: &str) -> Option<String> {
        let token = self.last_reply[member].as_str()?.to_owned();
        Some(self.issue(token))
    }
}

fn refusal(error: &str) -> Response {
    let status = match error {
        "invalid_client" | "invalid_token" => 401,
        "not_found" => 404,
        _ => 400,
    };
    json_response(status, &json!({"error": error}))
}
