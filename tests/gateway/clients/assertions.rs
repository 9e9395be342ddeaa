//! `private_key_jwt` (RFC 7523 §2.2), for published clients and configured ones.

use super::*;

/// The client `robot` gets tokens of its own, so each request shows whether it was believed.
async fn robot() -> (World, Site, Client) {
    let site = Site::start();
    let config = format!(
        "ca_file = 'ca.pem'\n[clients.robot]\njwks_url = '{}'\ngrants = ['client_credentials']",
        site.url(KEYS)
    );
    let world = World::start(&config).await;
    let client = Client::known(&world.gateway, "robot");
    (world, site, client)
}

async fn present(client: &Client, assertion: &str) -> Reply {
    let grant = [("grant_type", "client_credentials")];
    client.token(&overlaid(&grant, &asserting(assertion))).await
}

fn good(key: &Key, client: &Client) -> String {
    key.sign(&assertion_claims(client, &json!({})))
}

fn keyed_at(jwks_uri: &str) -> Value {
    json!({"token_endpoint_auth_method": "private_key_jwt", "jwks_uri": jwks_uri})
}

#[tokio::test]
async fn the_audience_may_be_the_issuer_or_the_token_endpoint() {
    let (world, site, client) = robot().await;
    let (issuer, endpoint) = (
        &world.gateway.public_url,
        world.gateway.public("/oauth/token"),
    );

    for audience in [json!(issuer), json!(endpoint), json!([issuer])] {
        let claims = assertion_claims(&client, &json!({"aud": audience}));
        let tokens = present(&client, &site.key.sign(&claims)).await.tokens();
        assert_eq!(tokens.claims()["sub"], "client:robot");
    }

    assert_eq!(site.server.calls(KEYS), 1);
}

#[tokio::test]
async fn the_assertion_alone_names_the_client() {
    let (_world, site, client) = robot().await;
    let assertion = good(&site.key, &client);
    let grant = [("grant_type", "client_credentials"), ("client_id", OMIT)];

    let reply = client.token(&[&grant[..], &asserting(&assertion)].concat());

    reply.await.expect(200);
}

#[tokio::test]
async fn each_bad_assertion_is_refused() {
    let (_world, site, client) = robot().await;
    let claims = |patch| assertion_claims(&client, &patch);
    let signed = |patch| site.key.sign(&claims(patch));
    let stranger = Key::generate();
    let payload = base64url(claims(json!({})).to_string());

    for assertion in [
        signed(json!({"aud": "https://other.example/token"})),
        signed(json!({"aud": null})),
        signed(json!({"iss": "other"})),
        signed(json!({"sub": "other"})),
        signed(json!({"exp": now() - 120})),
        signed(json!({"exp": null})),
        signed(json!({"jti": null})),
        good(&stranger, &client),
        stranger.sign_with(&json!({"kid": site.key.kid}), &claims(json!({}))),
        format!("{}.{payload}.", base64url(r#"{"alg":"none"}"#)),
        "text".to_owned(),
    ] {
        let reply = present(&client, &assertion).await;
        reply.expect_error(401, "invalid_client");
    }

    let bare = client.token(&[("grant_type", "client_credentials")]).await;
    bare.expect_error(401, "invalid_client");
    present(&client, &signed(json!({}))).await.expect(200);
}

#[tokio::test]
async fn an_assertion_works_once_even_in_a_race_or_across_a_restart() {
    let (mut world, site, client) = robot().await;
    let assertion = good(&site.key, &client);

    let race = (0..8).map(|_| present(&client, &assertion));
    let replies = futures_util::future::join_all(race).await;
    world.gateway.restart().await;

    assert_eq!(replies.iter().filter(|r| r.status == 200).count(), 1);
    let reply = present(&client, &assertion).await;
    reply.expect_error(401, "invalid_client");
}

#[tokio::test]
async fn a_new_key_is_picked_up_and_the_withdrawn_one_stops_working() {
    let (_world, site, client) = robot().await;
    let (old, new) = (&site.key, Key::generate());
    present(&client, &good(old, &client)).await.expect(200);

    site.server.answer(KEYS, 200, json!({"keys": [new.jwk()]}));

    present(&client, &good(&new, &client)).await.expect(200);
    present(&client, &good(old, &client)).await.expect(401);
}

#[tokio::test]
async fn keys_that_cannot_be_read_are_a_fault_and_not_a_bad_client() {
    let (_world, site, client) = robot().await;
    site.server.stop().await;

    present(&client, &good(&site.key, &client))
        .await
        .expect(503);
}

#[tokio::test]
async fn a_published_client_that_has_keys_must_use_them() {
    let (world, site) = (World::start(TRUSTING_LOCALHOST).await, Site::start());
    site.publish(&keyed_at(&site.url(KEYS)));
    let client = site.client(&world);
    let code = client.authorize(&[]).await.code();

    let bare = client.redeem(&code, &[]).await;
    bare.expect_error(401, "invalid_client");

    let assertion = good(&site.key, &client);
    let tokens = client.redeem(&code, &asserting(&assertion)).await.tokens();
    let bare = client.refresh(&tokens.refresh).await;
    bare.expect_error(401, "invalid_client");
}

#[tokio::test]
async fn a_published_clients_keys_pass_the_same_guard_as_its_document() {
    let (world, site) = (World::start(TRUSTING_LOCALHOST).await, Site::start());
    site.publish(&keyed_at(&site.url(KEYS).replace("localhost", "127.0.0.1")));
    let client = site.client(&world);
    let code = client.authorize(&[]).await.code();

    let assertion = good(&site.key, &client);
    let reply = client.redeem(&code, &asserting(&assertion)).await;

    reply.expect(503);
    world.gateway.logged("not in oauth.metadata_hosts").await;
    assert_eq!(site.server.calls(KEYS), 0);
}

#[tokio::test]
async fn a_client_cannot_outlast_a_revocation_by_holding_back_its_keys() {
    let (world, site) = (World::start(TRUSTING_LOCALHOST).await, Site::start());
    let client = Client::register_with(&world.gateway, &keyed_at(&site.url(KEYS))).await;
    let refresh = |token, key| client.refresh_with(token, &asserting(&good(key, &client)));
    let (code, assertion) = (client.authorize(&[]).await.code(), good(&site.key, &client));
    let spent = client
        .redeem(&code, &asserting(&assertion))
        .await
        .tokens()
        .refresh;
    refresh(&spent, &site.key).await.expect(200);

    let new = Key::generate();
    site.server.answer(KEYS, 200, json!({"keys": [new.jwk()]}));
    let (fetches, held) = (site.server.calls(KEYS), site.server.gate(KEYS));
    let revocation = async {
        site.server.reaches(KEYS, fetches + 1).await;
        let revoke = ["sessions", "revoke", "--subject", "ann"];
        world.gateway.cli(&revoke).await.expect(0);
        drop(held);
    };
    let (repeat, ()) = tokio::join!(refresh(&spent, &new), revocation);

    repeat.expect_error(400, "invalid_grant");
}

#[tokio::test]
async fn a_client_that_registers_keys_gets_no_secret_and_must_use_them() {
    let (world, site) = (World::start(TRUSTING_LOCALHOST).await, Site::start());
    let inline = json!({"keys": [site.key.jwk()]});
    for (jwks, kept, dropped) in [
        (inline, "jwks", "jwks_uri"),
        (json!({"keys": []}), "jwks_uri", "jwks"),
    ] {
        let more = json!({"jwks": jwks, "token_endpoint_auth_methods_supported": ["none"]});
        let metadata = patched(keyed_at(&site.url(KEYS)), &more);
        let reply = Client::registration(&world.gateway, &metadata)
            .await
            .expect(201)
            .json();
        assert_eq!(reply[kept], metadata[kept]);
        assert_eq!(
            (reply.get(dropped), reply.get("client_secret")),
            (None, None)
        );

        let client = Client::known(&world.gateway, reply["client_id"].as_str().unwrap());
        let (code, assertion) = (client.authorize(&[]).await.code(), good(&site.key, &client));
        client
            .redeem(&code, &[])
            .await
            .expect_error(401, "invalid_client");
        client
            .redeem(&code, &asserting(&assertion))
            .await
            .expect(200);
    }
}

#[tokio::test]
async fn an_assertion_must_be_of_its_type_and_the_only_proof() {
    let (_world, site, client) = robot().await;
    let assertion = good(&site.key, &client);
    for (change, status, error) in [
        (
            ("client_assertion_type", "urn:example:saml"),
            401,
            "invalid_client",
        ),
        (("client_id", "other"), 401, "invalid_client"),
        (("client_secret", SECRET), 400, "invalid_request"),
    ] {
        let reply = client.credentials(&overlaid(&asserting(&assertion), &[change]));
        reply.await.expect_error(status, error);
    }
    present(&client, &assertion).await.expect(200);
}
