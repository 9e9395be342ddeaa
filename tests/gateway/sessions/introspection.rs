//! Asking the gateway about one of its tokens (RFC 7662).

use crate::support::*;

const CONFIG: &str = r#"
clients.app = { secret = "{secret}", redirect_uris = ["{redirect_uri}"] }
clients.other = { secret = "{secret}", redirect_uris = ["{redirect_uri}"] }
clients.server = { secret = "{secret}", grants = ["client_credentials"], introspect = true }
"#;

#[tokio::test]
async fn the_owner_and_an_introspecting_client_learn_about_a_token() {
    let World { gateway, .. } = &World::start(CONFIG).await;
    let app = Client::confidential(gateway, "app");
    let tokens = app.sign_in_with(&[("scope", "email")]).await;
    for id in ["app", "server"] {
        let reply = Client::confidential(gateway, id)
            .introspect(&tokens.access)
            .await;
        let answer = reply.expect(200).json();
        assert_eq!(reply.header("cache-control"), "no-store");
        assert_eq!(answer["active"], true);
        for name in ["iss", "sub", "aud", "exp", "iat", "client_id", "scope"] {
            assert_eq!(answer[name], tokens.claims()[name], "{name}");
        }
    }
    assert_eq!(app.introspect(&tokens.refresh).await.json()["active"], true);
}

#[tokio::test]
async fn all_else_is_only_inactive() {
    let world = World::start(CONFIG).await;
    let client = |id| Client::confidential(&world.gateway, id);
    let assert_inactive = async |id, token: &str| {
        let answer = client(id).introspect(token).await.expect(200).json();
        assert_eq!(answer, json!({"active": false}), "{id} on {token}");
    };
    let tokens = client("app").sign_in_with(&[("scope", "openid")]).await;
    world.api(&tokens.access).await.expect(200);
    let forged = tampered(&tokens.access, &json!({"sub": "bob"}));
    for token in [
        "unknown",
        &forged,
        &tokens.id,
        world.backend.last("/api").bearer(),
    ] {
        assert_inactive("server", token).await;
    }
    for token in [&tokens.access, &tokens.refresh] {
        assert_inactive("other", token).await;
    }
    client("app").revoke(&tokens.refresh).await.expect(200);
    for token in [&tokens.access, &tokens.refresh] {
        assert_inactive("app", token).await;
    }
}

#[tokio::test]
async fn the_caller_must_prove_who_it_is() {
    let World { gateway, .. } = &World::start(CONFIG).await;
    let tokens = Client::confidential(gateway, "app").sign_in().await;
    let server = Client::known(gateway, "server");
    for client in [
        server.clone(),
        server.with_secret("wrong"),
        Client::known(gateway, OMIT),
    ] {
        client
            .introspect(&tokens.access)
            .await
            .expect_error(401, "invalid_client");
    }
}
