//! What a backend gets in `Authorization`.

use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};

use crate::support::*;

const MODES: &str = r#"
routes = [
    { path = "/assertion", backend = "{backend}" },
    { path = "/named", backend = "{backend}", backend_audience = "billing" },
    { path = "/upstream", backend = "{backend}", authorization = "upstream" },
    { path = "/original", backend = "{backend}", authorization = "original" },
    { path = "/none", backend = "{backend}", authorization = "none" },
]
clients.robot = { secret = "a-secret-of-the-robot-that-is-long-enough", grants = ["client_credentials"] }
"#;

#[tokio::test]
async fn an_assertion_verifies_at_the_backend_and_is_useless_at_the_gateway() {
    let world = World::start(MODES).await;
    world
        .provider
        .sign_in_as("ann", &json!({"groups": ["ops"], "team": "blue"}));
    let token = world.sign_in().await.1.access;
    let keys: JwkSet =
        serde_json::from_value(world.gateway.get("/oauth/jwks").await.json()).unwrap();
    for (path, audience) in [
        ("/assertion", world.backend.url.as_str()),
        ("/named", "billing"),
    ] {
        world.gateway.get(path).bearer(&token).await.expect(200);
        let assertion = world.backend.last(path).bearer().to_owned();
        let key = keys
            .find(header_of(&assertion)["kid"].as_str().unwrap())
            .unwrap();
        let mut rules = Validation::new(Algorithm::ES256);
        rules.set_audience(&[audience]);
        rules.set_issuer(&[&world.gateway.public_url]);
        let key = DecodingKey::from_jwk(key).unwrap();
        let claims = jsonwebtoken::decode::<Value>(&assertion, &key, &rules)
            .unwrap()
            .claims;

        assert_eq!(
            [&claims["sub"], &claims["cat"], &claims["team"]],
            ["ann", "backend", "blue"]
        );
        assert_eq!(claims["roles"], json!(["ops"]));
        assert!(claims["exp"].as_u64().unwrap() <= now() + 300);
        assert_eq!(world.gateway.status(path, &assertion).await, 401);
    }
}

#[tokio::test]
async fn the_other_modes_give_the_upstreams_token_the_clients_or_none() {
    let world = World::start(MODES).await;
    let token = world.sign_in().await.1.access;
    for (path, expected) in [
        (
            "/upstream",
            format!("Bearer {}", world.provider.latest("access_token")),
        ),
        ("/original", format!("bearer {token}")),
        ("/none", String::new()),
    ] {
        world
            .gateway
            .get(path)
            .header("authorization", &format!("bearer {token}"))
            .await
            .expect(200);
        assert_eq!(
            world.backend.last(path).header("authorization"),
            expected,
            "{path}"
        );
    }
}

#[tokio::test]
async fn an_upstream_token_is_refreshed_before_it_expires() {
    let world = World::start(MODES).await;
    world
        .provider
        .set(|settings| settings.code_reply = json!({"expires_in": 3}));
    let token = world.sign_in().await.1.access;
    let first = world.provider.latest("access_token");
    eventually("the backend gets a new token", async || {
        world
            .gateway
            .get("/upstream")
            .bearer(&token)
            .await
            .expect(200);
        world.backend.last("/upstream").bearer() != first
    })
    .await;
    assert_eq!(
        world.backend.last("/upstream").bearer(),
        world.provider.latest("access_token")
    );
}

#[tokio::test]
async fn an_identity_with_no_upstream_token_is_refused_where_one_is_needed() {
    let world = World::start(MODES).await;
    let robot = Client::known(&world.gateway, "robot")
        .with_secret("a-secret-of-the-robot-that-is-long-enough");
    let token = robot
        .token(&[("grant_type", "client_credentials")])
        .await
        .tokens()
        .access;
    assert_eq!(world.gateway.status("/assertion", &token).await, 200);
    assert_eq!(world.gateway.status("/upstream", &token).await, 403);
}
