//! The upstream ends sessions (OpenID Connect Back-Channel Logout).

use crate::support::*;

fn logout_claims(provider: &Provider, patch: &Value) -> Value {
    let usual = provider.claims(&json!({
        "aud": UPSTREAM_CLIENT,
        "jti": random("jti"),
        "events": {"http://schemas.openid.net/event/backchannel-logout": {}},
    }));
    patched(usual, patch)
}

fn logout_token(provider: &Provider, patch: &Value) -> String {
    let header = json!({"typ": "logout+jwt"});
    provider
        .key()
        .sign_with(&header, &logout_claims(provider, patch))
}

fn log_out(gateway: &Gateway, token: &str) -> Call {
    gateway
        .post("/oauth/backchannel-logout/corp")
        .form(&[("logout_token", token)])
}

#[tokio::test]
async fn a_sid_ends_that_sign_in_alone() {
    let world = World::start("").await;
    let (client, kept) = world.sign_in().await;
    for subject in [json!("ann"), json!(null)] {
        let tokens = client.sign_in().await;
        let sid = claims_of(&world.provider.latest("id_token"))["sid"].clone();
        let tokens = client.refresh(&tokens.refresh).await.tokens();
        let mut stream = world
            .gateway
            .get("/api/events")
            .bearer(&tokens.access)
            .stream()
            .await;

        let token = logout_token(&world.provider, &json!({"sub": subject, "sid": sid}));
        let reply = log_out(&world.gateway, &token).await;
        assert_eq!(reply.expect(200).header("cache-control"), "no-store");
        world.assert_ended(&client, &tokens).await;
        assert_eq!(stream.next().await, None);
    }
    world.api(&kept.access).await.expect(200);
}

#[tokio::test]
async fn the_upstreams_subject_ends_all_its_sessions_whatever_the_gateway_calls_it() {
    let config = "upstreams.corp = { subject_claim = 'email', subject_prefix = 'corp:' }";
    let world = World::start(config).await;
    let anns = [world.sign_in().await, world.sign_in().await];
    assert_eq!(anns[0].1.claims()["sub"], "corp:ann@example.com");
    world.provider.sign_in_as("bob", &json!({}));
    let (_, bobs) = world.sign_in().await;

    log_out(&world.gateway, &logout_token(&world.provider, &json!({})))
        .await
        .expect(200);
    for (client, tokens) in &anns {
        world.assert_ended(client, tokens).await;
    }
    world.api(&bobs.access).await.expect(200);
}

#[tokio::test]
async fn a_logout_that_is_sent_again_spares_later_sessions() {
    let world = World::start("").await;
    let token = logout_token(&world.provider, &json!({"iat": now() - 5}));
    log_out(&world.gateway, &token).await.expect(200);
    let (client, tokens) = world.sign_in().await;
    log_out(&world.gateway, &token).await;
    client.refresh(&tokens.refresh).await.expect(200);
}

#[tokio::test]
async fn a_faulty_logout_token_ends_nothing() {
    let world = World::start("").await;
    let World {
        gateway, provider, ..
    } = &world;
    let (client, tokens) = world.sign_in().await;
    for fault in [
        json!({"iss": "https://other.example"}),
        json!({"aud": "another-client"}),
        json!({"exp": now() - 600}),
        json!({"iat": null}),
        json!({"jti": null}),
        json!({"events": null}),
        json!({"events": {"another-event": {}}}),
        json!({"nonce": "of-an-id-token"}),
        json!({"sub": null}),
    ] {
        let reply = log_out(gateway, &logout_token(provider, &fault)).await;
        assert_eq!(reply.status, 400, "{fault}");
    }
    let header = json!({"kid": provider.key().kid});
    let forged = Key::generate().sign_with(&header, &logout_claims(provider, &json!({})));
    for token in [&forged, &provider.latest("id_token"), "", "a.b.c"] {
        log_out(gateway, token).await.expect(400);
    }
    let form = [("logout_token", &*logout_token(provider, &json!({})))];
    gateway
        .post("/oauth/backchannel-logout/other")
        .form(&form)
        .await
        .expect(404);
    client.refresh(&tokens.refresh).await.expect(200);
}
