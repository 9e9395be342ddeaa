//! Each rotation asks the upstream again, and only its clear no ends a session.

use crate::support::*;

/// The roles that the backend is told of.
async fn roles(world: &World, tokens: &Tokens) -> String {
    world.api(&tokens.access).await.expect(200);
    world
        .backend
        .last("/api")
        .header("x-forwarded-groups")
        .into()
}

#[tokio::test]
async fn claims_and_roles_are_read_anew() {
    for code_reply in [json!({}), json!({"refresh_token": null})] {
        let world = World::start("").await;
        world
            .provider
            .set(|settings| settings.code_reply = code_reply);
        let (client, tokens) = world.sign_in().await;
        world
            .provider
            .sign_in_as("ann", &json!({"name": "Ann Baker", "groups": ["ops"]}));
        let tokens = client.refresh(&tokens.refresh).await.tokens();
        assert_eq!(tokens.claims()["name"], "Ann Baker");
        assert_eq!(roles(&world, &tokens).await, "ops");
    }
}

#[tokio::test]
async fn a_source_that_is_not_renewed_keeps_its_claims_unless_a_fresh_one_lost_them() {
    let world = World::start("").await;
    world
        .provider
        .set(|settings| settings.refresh_reply = json!({"id_token": null}));
    world
        .provider
        .person(|person| person.id_token = json!({"badge": "b-7"}));
    let (client, mut tokens) = world.sign_in().await;
    assert_eq!(roles(&world, &tokens).await, "staff");

    world
        .provider
        .sign_in_as("ann", &json!({"name": "Ann Baker"}));
    for _ in 0..2 {
        tokens = client.refresh(&tokens.refresh).await.tokens();
        assert_eq!(tokens.claims()["badge"], "b-7");
        assert_eq!(tokens.claims()["name"], "Ann Baker");
        assert_eq!(roles(&world, &tokens).await, "");
    }
}

#[tokio::test]
async fn failing_admit_ends_the_session() {
    let world = World::start("upstreams.corp.admit = ['role:staff']").await;
    let (client, tokens) = world.sign_in().await;
    world.api(&tokens.access).await.expect(200);
    world.provider.sign_in_as("ann", &json!({}));
    client
        .refresh(&tokens.refresh)
        .await
        .expect_error(400, "invalid_grant");
    world
        .provider
        .sign_in_as("ann", &json!({"groups": ["staff"]}));
    world.assert_ended(&client, &tokens).await;
}

#[tokio::test]
async fn the_subject_cannot_change() {
    let world = World::start("upstreams.corp.subject_claim = 'email'").await;
    let (client, tokens) = world.sign_in().await;
    world.provider.person(|person| {
        person.id_token = json!({"sub": "bob"});
        person.userinfo = json!({"sub": "bob"});
    });
    client.refresh(&tokens.refresh).await.expect(502);

    world
        .provider
        .sign_in_as("ann", &json!({"email": "bob@example.com"}));
    client
        .refresh(&tokens.refresh)
        .await
        .expect_error(400, "invalid_grant");
    world.assert_ended(&client, &tokens).await;
}

#[tokio::test]
async fn without_a_new_upstream_refresh_token_the_old_one_stays() {
    let world = World::start("").await;
    world.provider.set(|settings| {
        settings.refresh_tokens = RefreshTokens::Reusable;
        settings.refresh_reply = json!({"refresh_token": null});
    });
    let (client, mut tokens) = world.sign_in().await;
    for _ in 0..3 {
        tokens = client.refresh(&tokens.refresh).await.tokens();
    }
    assert_eq!(world.provider.refreshes(), 3);
}

#[tokio::test]
async fn the_upstreams_invalid_grant_ends_the_session() {
    let world = World::start("").await;
    let (client, tokens) = world.sign_in().await;
    world.api(&tokens.access).await.expect(200);
    world.provider.revoke_all();
    client
        .refresh(&tokens.refresh)
        .await
        .expect_error(400, "invalid_grant");
    world.assert_ended(&client, &tokens).await;
}

#[tokio::test]
async fn with_nothing_to_refresh_a_token_that_userinfo_now_refuses_ends_the_session() {
    let world = World::start("").await;
    let for_ever = json!({"refresh_token": null, "expires_in": null});
    world
        .provider
        .set(|settings| settings.code_reply = for_ever);
    let (client, tokens) = world.sign_in().await;
    world.provider.revoke_all();
    client
        .refresh(&tokens.refresh)
        .await
        .expect_error(400, "invalid_grant");
    world.assert_ended(&client, &tokens).await;
}

#[tokio::test]
async fn no_fault_of_the_upstream_costs_a_session() {
    let world = World::start("").await;
    let (client, mut tokens) = world.sign_in().await;
    let huge = format!(r#"{{"padding": "{}"}}"#, "x".repeat(3 << 20));
    let faults = [
        (
            500,
            ("content-type", "application/json"),
            r#"{"error": "server_error"}"#,
        ),
        (429, ("retry-after", "1"), ""),
        (
            200,
            ("content-type", "text/html"),
            "<html>Down for maintenance</html>",
        ),
        (
            400,
            ("content-type", "text/html"),
            "<html>Blocked by the firewall</html>",
        ),
        (200, ("content-type", "application/json"), ""),
        (200, ("content-type", "application/json"), "{}"),
        (200, ("content-type", "application/json"), &huge),
        (302, ("location", "/elsewhere"), ""),
        (
            401,
            ("content-type", "application/json"),
            r#"{"error": "invalid_client"}"#,
        ),
    ];
    for (status, header, body) in faults {
        let body = body.to_owned();
        world
            .provider
            .on("/token", move |_| response(status, &[header], body.clone()));
        let reply = client.refresh(&tokens.refresh).await;
        assert!(
            [502, 503].contains(&reply.status),
            "{status} {header:?}: {reply}"
        );
        world.api(&tokens.access).await.expect(200);

        world.provider.restore("/token");
        tokens = client.refresh(&tokens.refresh).await.tokens();
    }
    assert_eq!(world.provider.calls("/elsewhere"), 0);

    world.provider.stop().await;
    client
        .refresh(&tokens.refresh)
        .await
        .expect_error(503, "temporarily_unavailable");
    world.provider.resume();
    client.refresh(&tokens.refresh).await.expect(200);
}

#[tokio::test]
async fn a_silent_upstream_gives_503_at_its_time_limit() {
    let mut world = World::start("").await;
    let (client, tokens) = world.sign_in().await;
    world.gateway.reload("upstreams.corp.timeout = '1s'").await;
    world.provider.on_raw("/token", |_| std::future::pending());
    for reply in together((0..40).map(|_| client.refresh(&tokens.refresh))).await {
        reply.expect(503);
    }
    world.gateway.reload("").await;
    world.provider.restore("/token");
    client.refresh(&tokens.refresh).await.expect(200);
}

#[tokio::test]
async fn an_outage_of_userinfo_costs_neither_roles_nor_the_new_upstream_tokens() {
    let mut world = World::start("").await;
    world
        .provider
        .person(|person| person.id_token = json!({"groups": null}));
    let (client, tokens) = world.sign_in().await;
    world.provider.answer("/userinfo", 500, json!({}));
    client.refresh(&tokens.refresh).await.expect(503);
    world.gateway.restart().await;
    assert_eq!(roles(&world, &tokens).await, "staff");

    world.provider.restore("/userinfo");
    let tokens = client.refresh(&tokens.refresh).await.tokens();
    assert_eq!(roles(&world, &tokens).await, "staff");
}

#[tokio::test]
async fn a_refresh_finishes_though_its_caller_hangs_up_and_spends_nothing() {
    // A retry within the grace needs no second renewal. One after it is no theft.
    for (grace, upstream_refreshes) in [("2m", 1), ("0s", 2)] {
        let config = format!("upstreams.corp.timeout = '25s'\ntokens.refresh_grace = '{grace}'");
        let world = World::start(&config).await;
        let (client, tokens) = world.sign_in().await;
        world
            .provider
            .person(|person| person.userinfo = json!({"groups": ["renewed"]}));
        world
            .provider
            .person(|person| person.id_token = json!({"groups": ["renewed"]}));
        let held = world.provider.gate("/token");
        tokio::select! {
            reply = client.refresh(&tokens.refresh) => panic!("answered early: {reply}"),
            () = world.provider.reaches("/token", 2) => {}
        }
        // By the end of another request the gateway has seen the first one's connection close.
        world.api(&tokens.access).await.expect(200);
        drop(held);
        eventually("the renewal is stored", async || {
            world.api(&tokens.access).await.expect(200);
            world.backend.last("/api").header("x-forwarded-groups") == "renewed"
        })
        .await;

        let tokens = client.refresh(&tokens.refresh).await.tokens();
        assert_eq!(world.provider.refreshes(), upstream_refreshes);
        client.refresh(&tokens.refresh).await.expect(200);
    }
}

#[tokio::test]
async fn a_refresh_under_way_does_not_undo_a_revocation() {
    for step in ["/token", "/userinfo"] {
        let world = World::start("upstreams.corp.timeout = '25s'").await;
        let (client, tokens) = world.sign_in().await;
        let held = world.provider.gate(step);
        let revocation = async {
            world.provider.reaches(step, 2).await;
            client.revoke(&tokens.refresh).await.expect(200);
            drop(held);
        };
        let (reply, ()) = tokio::join!(client.refresh(&tokens.refresh), revocation);
        reply.expect_error(400, "invalid_grant");
        world.assert_ended(&client, &tokens).await;
    }
}

#[tokio::test]
async fn a_slow_refresh_holds_up_no_other_session() {
    let world = World::start("upstreams.corp.timeout = '25s'").await;
    let (client, slow) = world.sign_in().await;
    let other = client.sign_in().await;
    let held = world.provider.gate("/token");
    let both_under_way = async {
        world.provider.reaches("/token", 4).await;
        world.api(&slow.access).await.expect(200);
        drop(held);
    };
    let refreshes = together([
        client.refresh(&slow.refresh),
        client.refresh(&other.refresh),
    ]);
    for reply in tokio::join!(refreshes, both_under_way).0 {
        reply.expect(200);
    }
}
