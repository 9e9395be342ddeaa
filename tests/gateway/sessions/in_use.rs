//! What ends a token that the gateway has already let in, and what does not.

use crate::support::*;

const JOBS: &str = r#"
clients.job = { secret = "{secret}", grants = ["client_credentials"] }
clients.other = { secret = "{secret}", grants = ["client_credentials"] }
"#;

#[tokio::test]
async fn a_services_token_ends_with_its_subject_and_not_at_another_clients_word() {
    let world = World::start(JOBS).await;
    let client = |id| Client::confidential(&world.gateway, id);
    let tokens = client("job").credentials(&[]).await.tokens();
    client("other").revoke(&tokens.access).await;
    let mut stream = world
        .gateway
        .get("/api/events")
        .bearer(&tokens.access)
        .stream()
        .await;
    world.api(&tokens.access).await.expect(200);

    let revoke = ["sessions", "revoke", "--subject", "client:job"];
    world.gateway.cli(&revoke).await.expect(0);
    world.gateway.comes_to_refuse("/api", &tokens.access).await;
    assert_eq!(stream.next().await, None);
}

#[tokio::test]
async fn revoking_the_keys_closes_the_streams_that_their_tokens_opened() {
    let world = World::start("").await;
    let (_, tokens) = world.sign_in().await;
    let mut stream = world
        .gateway
        .get("/api/events")
        .bearer(&tokens.access)
        .stream()
        .await;
    world
        .gateway
        .cli(&["keys", "rotate", "--revoke"])
        .await
        .expect(0);
    assert_eq!(stream.next().await, None);
}

#[tokio::test]
async fn a_token_ends_with_a_session_that_a_reload_has_shortened() {
    let mut world = World::start("").await;
    let (_, tokens) = world.sign_in().await;
    world
        .gateway
        .reload("tokens = { access_ttl = '2s', session_ttl = '2s' }")
        .await;
    world.gateway.comes_to_refuse("/api", &tokens.access).await;
}

#[tokio::test]
async fn a_refresh_token_past_its_grace_is_inactive_and_asking_ends_nothing() {
    let config = r#"
        tokens.refresh_grace = "0s"
        clients.app = { secret = "{secret}", redirect_uris = ["{redirect_uri}"] }"#;
    let world = World::start(config).await;
    let client = Client::confidential(&world.gateway, "app");
    let spent = client.sign_in().await;
    let current = client.refresh(&spent.refresh).await.tokens();
    for (tokens, expected) in [(spent, false), (current, true)] {
        assert_eq!(
            client.introspect(&tokens.refresh).await.json()["active"],
            expected
        );
    }
}
