//! A client proves itself in one way, with an assertion that is its own and works once.

use super::*;

const CONFIG: &str = r#"
clients.job = { secret = "{secret}", grants = ["client_credentials"] }
clients.robot = { jwks_url = "{provider}/jwks", grants = ["client_credentials"] }
clients.twin = { jwks_url = "{provider}/jwks", grants = ["client_credentials"] }
"#;

fn present(world: &World, id: &str, patch: &Value, params: &Params<'_>) -> Call {
    let client = Client::known(&world.gateway, id);
    let assertion = world.provider.key().sign(&assertion_claims(&client, patch));
    client.credentials(&overlaid(&asserting(&assertion), params))
}

#[tokio::test]
async fn two_proofs_are_refused_unless_they_are_the_same() {
    let world = World::start(CONFIG).await;
    let (good, job) = (json!({}), Client::confidential(&world.gateway, "job"));
    for call in [
        present(&world, "robot", &good, &[]).basic("job", SECRET),
        job.credentials(&[("client_secret", "other")]),
    ] {
        call.await.expect_error(400, "invalid_request");
    }
    job.credentials(&[("client_secret", SECRET)])
        .await
        .expect(200);
}

#[tokio::test]
async fn an_id_is_remembered_through_the_skew_and_for_its_client_alone() {
    let world = World::start(&format!("{CONFIG}tokens.clock_skew = '5m'")).await;
    let late = json!({"jti": "1", "exp": now() - 5});
    for (id, status) in [("robot", 200), ("robot", 401), ("twin", 200)] {
        present(&world, id, &late, &[]).await.expect(status);
    }
}

#[tokio::test]
async fn an_assertion_past_the_size_limit_is_refused() {
    let world = World::start(CONFIG).await;
    let large = json!({"padding": "x".repeat(16 * 1024)});
    let reply = present(&world, "robot", &large, &[]).await;
    reply
        .expect_error(401, "invalid_client")
        .expect_text("token_size");
}
