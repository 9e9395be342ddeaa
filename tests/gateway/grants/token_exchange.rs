//! A service trades a person's token for one that names it as the actor (RFC 8693).

use crate::support::*;

const CONFIG: &str = r#"
routes = [
    { path = "/api", backend = "{backend}" },
    { path = "/mail", backend = "{backend}" },
    { path = "/vault", backend = "{backend}" },
]
tokens.admin_roles = ["staff"]
scopes = { read = {}, write = {}, erase = {} }
clients.job = { secret = "{secret}", grants = ["client_credentials"] }

[clients.agent]
secret = "{secret}"
grants = ["token_exchange"]
routes = ["/api"]
exchange_to = ["/mail"]

[clients.mailer]
secret = "{secret}"
grants = ["token_exchange"]
routes = ["/mail"]
scopes = ["read"]
"#;
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

fn exchange(gateway: &Gateway, id: &str, token: &str, params: &Params<'_>) -> Call {
    let usual = [
        (
            "grant_type",
            "urn:ietf:params:oauth:grant-type:token-exchange",
        ),
        ("subject_token", token),
        ("subject_token_type", ACCESS_TOKEN),
    ];
    Client::confidential(gateway, id).token(&overlaid(&usual, params))
}

/// RFC 8693 names `invalid_request` for a subject token that is not taken.
#[track_caller]
fn assert_not_taken(reply: &Reply) {
    reply.expect_error(400, "invalid_request");
}

async fn persons_token(world: &World, route: &str) -> (Client, Tokens) {
    let resource = world.gateway.public(route);
    world
        .sign_in_with(&[("resource", &resource), ("scope", "read write")])
        .await
}

#[tokio::test]
async fn the_new_token_is_the_persons_with_the_client_as_actor() {
    let world = World::start(CONFIG).await;
    let (_, old) = persons_token(&world, "/api").await;
    clock_reaches(old.claims()["iat"].as_u64().unwrap() + 1).await;
    let new = exchange(&world.gateway, "agent", &old.access, &[])
        .await
        .tokens();
    assert_eq!(new.reply["issued_token_type"], ACCESS_TOKEN);
    assert_eq!(new.reply.get("refresh_token"), None);

    let claims = new.claims();
    for name in ["sub", "sid", "scope", "exp", "email"] {
        assert_eq!(claims[name], old.claims()[name], "{name}");
    }
    assert_eq!(claims["client_id"], "agent");
    assert_eq!(claims["act"]["sub"], "client:agent");
    assert_eq!(
        (&claims["delegator"], &claims["dlg_depth"]),
        (&json!("ann"), &json!(1))
    );
    assert_eq!(
        (&old.claims()["admin"], claims.get("admin")),
        (&json!(true), None)
    );

    assert_eq!(world.gateway.status("/mail", &new.access).await, 200);
    let assertion = world.backend.last("/mail").assertion();
    assert_eq!(
        (&assertion["act"], assertion.get("admin")),
        (&claims["act"], None)
    );
}

#[tokio::test]
async fn actors_nest_four_deep() {
    let world = World::start(CONFIG).await;
    let gateway = &world.gateway;
    let (_, mut tokens) = persons_token(&world, "/api").await;
    let to_mail = [("resource", &*gateway.public("/mail"))];
    for (depth, id) in (1..).zip(["agent", "mailer", "mailer", "mailer"]) {
        let earlier = tokens.claims()["act"].clone();
        tokens = exchange(gateway, id, &tokens.access, &to_mail)
            .await
            .tokens();
        assert_eq!(tokens.claims()["dlg_depth"], depth);
        assert_eq!(tokens.claims()["act"]["act"], earlier);
    }
    assert_eq!(gateway.status("/mail", &tokens.access).await, 200);
    assert_not_taken(&exchange(gateway, "mailer", &tokens.access, &[]).await);
}

#[tokio::test]
async fn scopes_never_grow() {
    let world = World::start(CONFIG).await;
    let gateway = &world.gateway;
    let (_, old) = persons_token(&world, "/api").await;
    let narrow = exchange(
        gateway,
        "agent",
        &old.access,
        &[("scope", "read"), ("resource", &gateway.public("/api"))],
    )
    .await
    .tokens();
    assert_eq!(narrow.scopes(), ["read"]);
    let wider = exchange(
        gateway,
        "agent",
        &narrow.access,
        &[("scope", "read write erase")],
    );
    wider.await.expect_error(400, "invalid_scope");

    let (_, old) = persons_token(&world, "/mail").await;
    assert_eq!(
        exchange(gateway, "mailer", &old.access, &[])
            .await
            .tokens()
            .scopes(),
        ["read"]
    );
}

#[tokio::test]
async fn the_routes_are_those_that_the_operator_gave_the_client() {
    let world = World::start(CONFIG).await;
    let gateway = &world.gateway;
    for route in ["/mail", "/vault"] {
        let (_, elsewhere) = persons_token(&world, route).await;
        assert_not_taken(&exchange(gateway, "agent", &elsewhere.access, &[]).await);
    }
    let (_, for_all) = world.sign_in().await;
    let new = exchange(gateway, "agent", &for_all.access, &[])
        .await
        .tokens();
    assert_eq!(gateway.status("/vault", &new.access).await, 401);
    for name in ["resource", "audience"] {
        let to = |route| {
            exchange(
                gateway,
                "agent",
                &for_all.access,
                &[(name, &gateway.public(route))],
            )
        };
        assert_eq!(
            to("/mail").await.tokens().claims()["aud"],
            gateway.public("/mail")
        );
        to("/vault").await.expect_error(400, "invalid_target");
    }
}

#[tokio::test]
async fn only_a_persons_access_token_is_taken() {
    let world = World::start(CONFIG).await;
    let gateway = &world.gateway;
    let (_, tokens) = world.sign_in_with(&[("scope", "openid")]).await;
    world.api(&tokens.access).await.expect(200);
    let services = Client::confidential(gateway, "job")
        .credentials(&[])
        .await
        .tokens();
    for token in [
        &tokens.id,
        &tokens.refresh,
        &services.access,
        world.backend.last("/api").bearer(),
        &tampered(&tokens.access, &json!({"sub": "bob"})),
        &world.provider.latest("id_token"),
        OMIT,
    ] {
        assert_not_taken(&exchange(gateway, "agent", token, &[]).await);
    }
    for param in [
        ("subject_token_type", OMIT),
        (
            "subject_token_type",
            "urn:ietf:params:oauth:token-type:saml2",
        ),
        (
            "requested_token_type",
            "urn:ietf:params:oauth:token-type:refresh_token",
        ),
        ("actor_token", &services.access),
    ] {
        assert_not_taken(&exchange(gateway, "agent", &tokens.access, &[param]).await);
    }
    let reply = exchange(gateway, "job", &tokens.access, &[]).await;
    reply.expect_error(400, "unauthorized_client");
}

#[tokio::test]
async fn the_new_token_ends_with_the_persons_session() {
    let world = World::start(CONFIG).await;
    let (client, old) = persons_token(&world, "/api").await;
    let new = exchange(&world.gateway, "agent", &old.access, &[])
        .await
        .tokens();
    assert_eq!(world.gateway.status("/mail", &new.access).await, 200);
    client.revoke(&old.refresh).await.expect(200);
    world.gateway.comes_to_refuse("/mail", &new.access).await;
    assert_not_taken(&exchange(&world.gateway, "agent", &old.access, &[]).await);
}

#[tokio::test]
async fn the_actor_can_give_up_its_token_but_not_the_persons_session() {
    let world = World::start(CONFIG).await;
    let (client, old) = persons_token(&world, "/api").await;
    let new = exchange(&world.gateway, "agent", &old.access, &[])
        .await
        .tokens();
    Client::confidential(&world.gateway, "agent")
        .revoke(&new.access)
        .await
        .expect(200);
    world.gateway.comes_to_refuse("/mail", &new.access).await;
    client.refresh(&old.refresh).await.expect(200);
}

#[tokio::test]
async fn the_new_token_ends_when_its_actor_leaves_the_config() {
    let mut world = World::start(CONFIG).await;
    let (_, old) = persons_token(&world, "/api").await;
    let new = exchange(&world.gateway, "agent", &old.access, &[])
        .await
        .tokens();
    world
        .gateway
        .reload(&CONFIG.replace("clients.agent", "clients.renamed"))
        .await;
    assert_eq!(world.gateway.status("/mail", &new.access).await, 401);
    world.api(&old.access).await.expect(200);
}

#[tokio::test]
async fn revoking_an_actor_ends_every_token_that_passed_through_it() {
    let world = World::start(CONFIG).await;
    let (gateway, (_, old)) = (&world.gateway, persons_token(&world, "/api").await);
    let first = exchange(gateway, "agent", &old.access, &[]).await.tokens();
    let second = exchange(gateway, "mailer", &first.access, &[])
        .await
        .tokens();
    assert_eq!(gateway.status("/mail", &second.access).await, 200);

    gateway
        .cli(&["sessions", "revoke", "--client", "agent"])
        .await
        .expect(0);
    gateway.comes_to_refuse("/mail", &first.access).await;
    gateway.comes_to_refuse("/mail", &second.access).await;
    world.api(&old.access).await.expect(200);
}
