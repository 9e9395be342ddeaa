//! Each reason to refuse an ID token, at sign-in and at a refresh.

use super::*;

/// Nobody is signed in, and the log says why.
async fn expect_refused(world: &World, cause: &str) {
    let count = || world.gateway.log().matches(cause).count();
    let before = count();
    attempt(world).await.expect_page(502);
    eventually(cause, async || count() > before).await;
}

#[tokio::test]
async fn each_bad_claim_is_refused() {
    let world = world_with("").await;
    let both = [UPSTREAM_CLIENT, "other"];
    let bare_issuer = world.provider.url.replace("http://", "");
    for (patch, cause) in [
        (json!({"iss": "https://other.example"}), "another issuer"),
        (json!({"iss": bare_issuer}), "another issuer"),
        (json!({"iss": null}), "another issuer"),
        (json!({"aud": "other"}), "another audience"),
        (json!({"aud": null}), "another audience"),
        (json!({"aud": both}), "`azp`"),
        (json!({"azp": "other"}), "`azp`"),
        (json!({"exp": now() - 120}), "has expired"),
        (json!({"exp": null}), "`exp`"),
        (json!({"iat": now() + 3000}), "not valid yet"),
        (json!({"nonce": "another"}), "`nonce`"),
        (json!({"nonce": null}), "`nonce`"),
        (json!({"sub": null}), "`sub` is missing"),
        (json!({"sub": ""}), "`sub` is missing"),
        (json!({"sub": "bob"}), "userinfo has another `sub`"),
    ] {
        world.provider.person(|ann| ann.id_token = patch);
        expect_refused(&world, cause).await;
    }

    let shared = json!({"aud": both, "azp": UPSTREAM_CLIENT});
    world.provider.person(|ann| ann.id_token = shared);
    attempt(&world).await.code();
}

#[tokio::test]
async fn the_providers_clock_may_be_off_by_the_skew() {
    let world = world_with("[tokens]\nclock_skew = '10m'").await;
    for patch in [json!({"exp": now() - 300}), json!({"iat": now() + 300})] {
        world.provider.person(|ann| ann.id_token = patch);
        attempt(&world).await.code();
    }
}

#[tokio::test]
async fn a_token_that_the_provider_did_not_sign_is_refused() {
    let world = world_with("").await;
    let claims = world.provider.claims(&json!({"aud": UPSTREAM_CLIENT}));
    let (real, stranger) = (world.provider.key(), Key::generate());
    let payload = base64url(claims.to_string());
    let unsigned = format!("{}.{payload}.", base64url(r#"{"alg":"none"}"#));
    let symmetric = real.sign_with(&json!({"alg": "HS256"}), &claims);
    let misnamed = stranger.sign_with(&json!({"kid": real.kid}), &claims);
    let self_keyed = stranger.sign_with(&json!({"jwk": stranger.jwk()}), &claims);
    for (token, cause) in [
        (json!(unsigned), "algorithm is not accepted"),
        (json!(symmetric), "algorithm is not accepted"),
        (json!(misnamed), "signature is wrong"),
        (json!(self_keyed), "key is unknown"),
        (json!("opaque"), "not a well-formed JWT"),
        (Value::Null, "sent no ID token"),
    ] {
        let reply = json!({"id_token": token});
        world.provider.set(|settings| settings.code_reply = reply);
        expect_refused(&world, cause).await;
    }
}

#[tokio::test]
async fn an_answer_in_another_issuers_name_is_not_redeemed() {
    let world = world_with("").await;
    let other = json!({"iss": "https://other.example"});
    world.provider.set(|settings| settings.callback = other);

    attempt(&world).await.expect_page(400);

    assert_eq!(world.provider.calls("/token"), 0);
}

#[tokio::test]
async fn a_bad_token_at_a_refresh_changes_nothing_and_costs_no_session() {
    let world = world_with("").await;
    let (client, mut tokens) = world.sign_in().await;

    for patch in [json!({"sub": "bob"}), json!({"aud": "other"})] {
        let patch = patched(patch, &json!({"groups": ["admin"]}));
        world.provider.person(|ann| ann.id_token = patch);
        client.refresh(&tokens.refresh).await.expect(502);
        assert_eq!(roles(&world, &tokens).await, ["staff"]);
    }

    world.provider.person(|ann| ann.id_token = json!({}));
    renew(&client, &mut tokens).await;
}

#[tokio::test]
async fn keys_are_fetched_once_and_again_at_each_rotation() {
    let world = world_with("").await;
    world.sign_in().await;
    world.sign_in().await;
    assert_eq!(world.provider.calls("/jwks"), 1);

    for fetches in [2, 3] {
        let rotated = vec![Key::generate()];
        world.provider.set(|settings| settings.keys = rotated);
        world.sign_in().await;
        assert_eq!(world.provider.calls("/jwks"), fetches);
    }
}

#[tokio::test]
async fn known_keys_outlast_an_outage_and_an_unknown_one_is_then_no_verdict() {
    let world = world_with("").await;
    let (provider, known) = (&world.provider, world.provider.key());
    world.sign_in().await;
    provider.answer("/jwks", 500, json!({}));

    provider.set(|settings| settings.keys = vec![Key::generate()]);
    attempt(&world).await.expect_page(503);

    provider.set(|settings| settings.keys = vec![known]);
    attempt(&world).await.code();
}
