//! Routes with `authorization = "upstream"` keep the upstream's access token fresh by themselves.

use crate::support::*;

const CONFIG: &str = r#"
upstreams.corp.timeout = "25s"
routes = [{ path = "/api", backend = "{backend}", authorization = "upstream" }]
clients.job = { secret = "{secret}", grants = ["client_credentials"] }
"#;

/// A session whose upstream access token has expired.
async fn with_stale_token() -> (World, Client, Tokens) {
    let world = World::start(CONFIG).await;
    world
        .provider
        .set(|settings| settings.code_reply = json!({"expires_in": 1}));
    let (client, tokens) = world.sign_in().await;
    clock_reaches(now() + 2).await;
    (world, client, tokens)
}

#[tokio::test]
async fn the_backend_gets_the_newest_upstream_token() {
    let world = World::start(CONFIG).await;
    let (client, tokens) = world.sign_in().await;
    let is_forwarded = async || {
        world.api(&tokens.access).await.expect(200);
        world.backend.last("/api").bearer() == world.provider.latest("access_token")
    };
    assert!(is_forwarded().await);
    assert_eq!(world.provider.refreshes(), 0);
    client.refresh(&tokens.refresh).await.expect(200);
    eventually(
        "the old access token brings the new upstream token",
        is_forwarded,
    )
    .await;
}

#[tokio::test]
async fn many_requests_share_one_refresh_that_spends_nothing_of_the_clients() {
    let (world, client, tokens) = with_stale_token().await;
    for reply in together((0..20).map(|_| world.api(&tokens.access))).await {
        reply.expect(200);
    }
    assert_eq!(world.provider.refreshes(), 1);
    for seen in world.backend.requests("/api") {
        assert_eq!(seen.bearer(), world.provider.latest("access_token"));
    }
    client.refresh(&tokens.refresh).await.expect(200);
    assert_eq!(world.provider.refreshes(), 2);
}

#[tokio::test]
async fn requests_and_the_clients_refresh_never_spend_one_upstream_token_twice() {
    let (world, client, tokens) = with_stale_token().await;
    world.provider.delay("/token", Duration::from_millis(200));
    let calls = (0..10).flat_map(|_| [world.api(&tokens.access), client.refresh(&tokens.refresh)]);
    for reply in together(calls).await {
        reply.expect(200);
    }
    assert!(world.provider.refreshes() <= 2);
}

#[tokio::test]
async fn an_outage_is_503_and_a_dead_grant_is_401() {
    let (world, client, tokens) = with_stale_token().await;
    world.provider.answer("/token", 500, json!({}));
    world.api(&tokens.access).await.expect(503);

    world.provider.restore("/token");
    world.provider.revoke_all();
    world.assert_ended(&client, &tokens).await;
    assert_eq!(world.backend.calls("/api"), 0);
}

#[tokio::test]
async fn a_token_that_is_always_short_is_not_refreshed_at_every_request() {
    let world = World::start(CONFIG).await;
    world.provider.set(|settings| {
        settings.code_reply = json!({"expires_in": 30});
        settings.refresh_reply = json!({"expires_in": 30});
    });
    let (_, tokens) = world.sign_in().await;
    for _ in 0..10 {
        world.api(&tokens.access).await.expect(200);
    }
    assert!(world.provider.refreshes() < 3);
}

#[tokio::test]
async fn an_identity_without_an_upstream_token_is_refused() {
    let world = World::start(CONFIG).await;
    let tokens = Client::confidential(&world.gateway, "job")
        .credentials(&[])
        .await
        .tokens();
    world.api(&tokens.access).await.expect(403);
}
