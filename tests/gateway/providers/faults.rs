//! A provider that is broken gives a clear error, and costs nobody a session.

use axum::response::Response;

use super::*;

const HUSH: &str = "hush-this-could-be-a-token";

type Fault = fn(&Seen) -> Response;

/// Each with what the log says of it.
const FAULTS: [(Fault, &str); 8] = [
    (|_| page(200), "200 OK with HTML"),
    (|_| page(403), "403 Forbidden with HTML"),
    (|_| page(502), "502 Bad Gateway with HTML"),
    (|_| response(200, &[], " ".repeat(2 << 20)), "more than"),
    (|_| response(307, &[("location", "/moved")], ""), "redirect"),
    (|_| response(200, &[], ""), "with no body"),
    (|_| json_response(200, &json!([HUSH])), "not a JSON object"),
    (
        |_| {
            json_response(
                503,
                &json!({"error": "invalid_grant", "error_description": HUSH}),
            )
        },
        "the error `invalid_grant`",
    ),
];

fn page(status: u16) -> Response {
    let html = format!("<html><a href='/?{HUSH}&error=invalid_grant&'>Sign in</a></html>");
    response(status, &[("content-type", "text/html")], html)
}

fn expect_nothing_leaked(world: &World) {
    let log = world.gateway.log();
    let secrets = [HUSH.to_owned(), UPSTREAM_SECRET.to_owned()];
    for secret in world.provider.issued().iter().chain(&secrets) {
        assert!(!log.contains(secret), "{secret} is in the log");
    }
    assert_eq!(world.provider.calls("/moved"), 0);
}

async fn each_fault_stops_a_sign_in_at(path: &str) {
    let world = world_with("").await;
    for (fault, cause) in FAULTS {
        let calls = world.provider.calls(path);
        world.provider.on(path, fault);
        // A failed fetch of discovery or keys is remembered for a moment.
        eventually("the provider is asked", async || {
            let reply = attempt(&world).await;
            assert!(!reply.expect_page(503).body.contains(HUSH));
            world.provider.calls(path) > calls
        })
        .await;
        world.gateway.logged(cause).await;
    }

    world.provider.restore(path);
    eventually("it recovers", async || attempt(&world).await.status != 503).await;
    world.sign_in().await;
    expect_nothing_leaked(&world);
}

#[tokio::test]
async fn a_sign_in_fails_clearly_wherever_the_fault_is() {
    let paths = [DISCOVERY, "/token", "/jwks", "/userinfo"];
    futures_util::future::join_all(paths.map(each_fault_stops_a_sign_in_at)).await;
}

#[tokio::test]
async fn no_fault_at_a_refresh_costs_the_session_or_its_roles() {
    let world = world_with("").await;
    let groups_in_userinfo_only = json!({"groups": null});
    let provider = &world.provider;
    provider.person(|ann| ann.id_token = groups_in_userinfo_only);
    let (client, mut tokens) = world.sign_in().await;

    for path in ["/token", "/userinfo"] {
        for (fault, _) in FAULTS {
            provider.on(path, fault);
            let reply = client.refresh(&tokens.refresh).await;
            reply.expect_error(503, "temporarily_unavailable");
            provider.restore(path);
            renew(&client, &mut tokens).await;
            assert_eq!(roles(&world, &tokens).await, ["staff"]);
        }
    }
    expect_nothing_leaked(&world);
}

#[tokio::test]
async fn an_error_that_is_not_about_the_grant_costs_no_session() {
    let world = world_with("").await;
    let (client, mut tokens) = world.sign_in().await;

    for (path, status, error, expected) in [
        ("/token", 401, "invalid_client", 502),
        ("/token", 400, "invalid_request", 502),
        ("/token", 400, "temporarily_unavailable", 503),
        ("/token", 429, "invalid_grant", 503),
        ("/token", 400, HUSH, 502),
        ("/userinfo", 401, "invalid_token", 503),
        ("/userinfo", 403, "insufficient_scope", 503),
        ("/userinfo", 200, "server_error", 503),
    ] {
        world.provider.answer(path, status, json!({"error": error}));
        client.refresh(&tokens.refresh).await.expect(expected);
        world.provider.restore(path);
    }

    renew(&client, &mut tokens).await;
    expect_nothing_leaked(&world);
}

#[tokio::test]
async fn a_page_is_a_word_on_the_token_only_with_a_challenge() {
    let world = world_with("").await;
    let provider = &world.provider;
    provider.set(|settings| settings.code_reply = json!({"refresh_token": null}));
    let (client, tokens) = world.sign_in().await;

    provider.on("/userinfo", |_| page(401));
    client.refresh(&tokens.refresh).await.expect(503);

    let headers = [
        ("content-type", "text/html"),
        ("www-authenticate", "Bearer"),
    ];
    provider.on("/userinfo", move |_| response(401, &headers, "<html>"));
    expect_session_ends(&world, &client, &tokens).await;
}

#[tokio::test]
async fn a_provider_that_says_nothing_is_given_up_on() {
    let mut world = world_with("").await;
    let (client, mut tokens) = world.sign_in().await;
    let provider = &world.provider;

    world.gateway.reload("upstreams.corp.timeout = '1s'").await;
    provider.on_raw("/token", |_| std::future::pending());
    client.refresh(&tokens.refresh).await.expect(503);
    attempt(&world).await.expect_page(503);
    world.gateway.logged("did not answer within 1s").await;

    world.gateway.reload("").await;
    provider.restore("/token");
    renew(&client, &mut tokens).await;
}

#[tokio::test]
async fn a_provider_that_is_down_at_start_is_used_once_it_is_up() {
    let mut world = world_with("").await;
    let (_, tokens) = world.sign_in().await;
    world.provider.stop().await;

    world.gateway.restart().await;
    forwarded(&world, &tokens).await;
    attempt(&world).await.expect_page(503);

    world.provider.resume();
    eventually("it recovers", async || attempt(&world).await.status != 503).await;
    world.sign_in().await;
}
