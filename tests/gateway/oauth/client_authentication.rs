//! How a client proves who it is at the token endpoint.

use crate::support::*;

const CONFIG: &str = r#"
[clients.job]
secret = "{secret}"
grants = ["client_credentials"]

[clients."odd/job"]
secret = "a secret with + and % and : and more in it"
grants = ["client_credentials"]

[clients.signer]
jwks_url = "{provider}/jwks"
grants = ["client_credentials"]
"#;

#[tokio::test]
async fn a_secret_may_come_either_way_and_must_come() {
    let World { gateway, .. } = &World::start("").await;
    for method in ["client_secret_basic", "client_secret_post"] {
        let metadata = json!({"token_endpoint_auth_method": method});
        let by_basic = Client::register_with(gateway, &metadata).await;
        let tokens = by_basic.sign_in().await;
        let bare = Client::known(gateway, &by_basic.id);
        let in_body = |secret| bare.refresh_with(&tokens.refresh, &[("client_secret", secret)]);
        for call in [in_body(OMIT), in_body(""), in_body("wrong")] {
            call.await.expect_error(401, "invalid_client");
        }
        in_body(by_basic.secret.as_ref().unwrap()).await.expect(200);
    }
}

#[tokio::test]
async fn a_wrong_or_missing_client_is_refused() {
    let World { gateway, .. } = &World::start(CONFIG).await;
    for (id, secret) in [
        ("job", "wrong"),
        ("job", ""),
        ("nobody", SECRET),
        ("signer", SECRET),
    ] {
        let client = Client::known(gateway, id).with_secret(secret);
        let reply = client.credentials(&[]).await;
        reply.expect_error(401, "invalid_client");
        assert!(
            reply.header("www-authenticate").starts_with("Basic"),
            "{reply}"
        );
    }
    for id in ["job", "signer", "nobody", "\0", &"x".repeat(5000), OMIT] {
        let reply = Client::known(gateway, id).credentials(&[]).await;
        reply.expect_error(401, "invalid_client");
    }
    let garbled = gateway
        .post("/oauth/token")
        .header("authorization", "Basic !!");
    let reply = garbled.form(&[("grant_type", "client_credentials")]).await;
    reply.expect_error(401, "invalid_client");
}

#[tokio::test]
async fn the_body_cannot_name_another_client_than_basic() {
    let World { gateway, .. } = &World::start(CONFIG).await;
    let client = Client::confidential(gateway, "job");
    client
        .credentials(&[("client_id", "job")])
        .await
        .expect(200);
    let reply = client.credentials(&[("client_id", "signer")]).await;
    assert!([400, 401].contains(&reply.status), "{reply}");
}

#[tokio::test]
async fn basic_is_read_with_and_without_form_encoding() {
    let World { gateway, .. } = &World::start(CONFIG).await;
    for (id, secret) in [
        (
            "odd%2Fjob",
            "a+secret+with+%2B+and+%25+and+%3A+and+more+in+it",
        ),
        ("odd/job", "a secret with + and % and : and more in it"),
    ] {
        let client = Client::known(gateway, id).with_secret(secret);
        let tokens = client.credentials(&[]).await.tokens();
        assert_eq!(tokens.claims()["client_id"], "odd/job");
    }
}

#[tokio::test]
async fn a_public_client_may_send_an_empty_secret() {
    let world = World::start("").await;
    let (client, tokens) = world.sign_in().await;
    let in_body = client.refresh_with(&tokens.refresh, &[("client_secret", "")]);
    let tokens = in_body.await.tokens();
    client
        .with_secret("")
        .refresh(&tokens.refresh)
        .await
        .expect(200);
}

fn assertion_claims(gateway: &Gateway, patch: &Value) -> Value {
    let usual = json!({
        "iss": "signer", "sub": "signer", "aud": gateway.public_url,
        "iat": now(), "exp": now() + 120, "jti": random("jti"),
    });
    patched(usual, patch)
}

fn with_assertion(gateway: &Gateway, assertion: &str) -> Call {
    Client::known(gateway, OMIT).credentials(&[
        (
            "client_assertion_type",
            "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
        ),
        ("client_assertion", assertion),
    ])
}

#[tokio::test]
async fn an_assertion_works_once_even_across_a_crash() {
    let World {
        gateway, provider, ..
    } = &mut World::start(CONFIG).await;
    for audience in [gateway.public(""), gateway.public("/oauth/token")] {
        let assertion = provider
            .key()
            .sign(&assertion_claims(gateway, &json!({"aud": audience})));
        let replies = together((0..5).map(|_| with_assertion(gateway, &assertion))).await;
        assert_eq!(
            replies.iter().filter(|reply| reply.status == 200).count(),
            1
        );
        gateway.restart().await;
        with_assertion(gateway, &assertion)
            .await
            .expect_error(401, "invalid_client");
    }
}

#[tokio::test]
async fn a_faulty_assertion_is_refused() {
    let World {
        gateway, provider, ..
    } = &World::start(CONFIG).await;
    for fault in [
        json!({"aud": "https://other.example"}),
        json!({"aud": null}),
        json!({"iss": "job"}),
        json!({"sub": "job"}),
        json!({"iss": "job", "sub": "job"}),
        json!({"exp": now() - 600}),
        json!({"exp": now() + 86_400}),
        json!({"exp": null}),
        json!({"jti": null}),
    ] {
        let assertion = provider.key().sign(&assertion_claims(gateway, &fault));
        let reply = with_assertion(gateway, &assertion).await;
        assert_eq!(reply.json()["error"], "invalid_client", "{fault}");
    }
    let header = json!({"kid": provider.key().kid});
    let forged = Key::generate().sign_with(&header, &assertion_claims(gateway, &json!({})));
    with_assertion(gateway, &forged)
        .await
        .expect_error(401, "invalid_client");
}

#[tokio::test]
async fn keys_that_cannot_be_fetched_are_an_outage() {
    let World {
        gateway, provider, ..
    } = &World::start(CONFIG).await;
    provider.answer("/jwks", 500, json!({}));
    let assertion = Key::generate().sign(&assertion_claims(gateway, &json!({})));
    with_assertion(gateway, &assertion).await.expect(503);
}
