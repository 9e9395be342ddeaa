//! Where the gateway's own endpoints are: beside routes, under a path, and at the root aliases.

use crate::support::*;

#[tokio::test]
async fn own_paths_win_over_a_route_at_the_root() {
    let world = World::start(r#"routes = [{ path = "/", backend = "{backend}" }]"#).await;
    let (_, tokens) = world.sign_in().await;
    assert_eq!(tokens.claims()["aud"], world.gateway.public_url);
    for path in [DISCOVERY, "/oauth/jwks", "/healthz", "/readyz"] {
        world
            .gateway
            .get(path)
            .bearer(&tokens.access)
            .await
            .expect(200);
    }
    assert_eq!(world.backend.calls(ANY_PATH), 0);
    for path in ["/", "/oauthentic", "/token", "/.well-known/security.txt"] {
        world
            .gateway
            .get(path)
            .bearer(&tokens.access)
            .await
            .expect(200);
        assert_eq!(world.backend.calls(path), 1, "{path}");
    }
}

#[tokio::test]
async fn a_wrong_method_or_path_is_refused_in_json() {
    let World { gateway, .. } = &World::start("").await;
    for path in [
        "/oauth/token",
        "/oauth/register",
        "/oauth/revoke",
        "/oauth/introspect",
    ] {
        let reply = gateway.get(path).await;
        reply.expect_error(405, "invalid_request");
        assert!(reply.header("allow").contains("POST"), "{reply}");
    }
    for path in [
        "/oauth/nothing",
        "/metrics",
        "/admin",
        "/admin/api/sessions",
    ] {
        gateway.get(path).await.expect_error(404, "not_found");
    }
}

#[tokio::test]
async fn a_client_that_skips_discovery_signs_in_at_the_root() {
    let world = World::start("").await;
    let gateway = &world.gateway;
    let metadata = json!({"redirect_uris": [REDIRECT_URI], "token_endpoint_auth_method": "none"});
    let registered = gateway
        .post("/register")
        .json(&metadata)
        .await
        .expect(201)
        .json();
    let client = Client::known(gateway, registered["client_id"].as_str().unwrap());
    let url = client
        .authorize_url(&[])
        .replace("/oauth/authorize", "/authorize");
    let code = Browser::new(gateway).sign_in(&url).await.code();
    let form = [
        ("grant_type", "authorization_code"),
        ("code", &code),
        ("redirect_uri", REDIRECT_URI),
        ("code_verifier", VERIFIER),
    ];
    let tokens = client.post("/token", &form).await.tokens();
    world.api(&tokens.access).await.expect(200);
}

#[tokio::test]
async fn root_aliases_need_an_mcp_route_and_can_be_switched_off() {
    let no_mcp = r#"routes = [{ path = "/api", backend = "{backend}" }]"#;
    for config in [no_mcp, "oauth.root_aliases = false"] {
        let World { gateway, .. } = &World::start(config).await;
        for (method, path) in [
            ("GET", "/authorize"),
            ("POST", "/token"),
            ("POST", "/register"),
        ] {
            gateway.call(method, path).await.expect(404);
        }
    }
}

#[tokio::test]
async fn everything_lives_under_the_path_of_public_url() {
    let world = World::start("public_url = '{origin}/team/gate/'").await;
    let gateway = &world.gateway;
    let at_origin = |path: &str| Call::new("GET", &format!("{}{path}", gateway.origin));
    let issuer = format!("{}/team/gate", gateway.origin);

    for name in ["oauth-authorization-server", "openid-configuration"] {
        for path in [
            format!("/.well-known/{name}/team/gate"),
            format!("/team/gate/.well-known/{name}"),
        ] {
            let document = at_origin(&path).await.expect(200).json();
            assert_eq!(document["issuer"], issuer);
            assert_eq!(document["token_endpoint"], format!("{issuer}/oauth/token"));
        }
    }

    let challenge = gateway.get("/mcp").await;
    let challenge = challenge.expect(401).header("www-authenticate");
    let named = challenge.split("resource_metadata=\"").nth(1).unwrap();
    let named = Call::new("GET", named.split('"').next().unwrap());
    for call in [
        named,
        at_origin("/.well-known/oauth-protected-resource/team/gate/mcp"),
    ] {
        assert_eq!(
            call.await.expect(200).json()["resource"],
            format!("{issuer}/mcp")
        );
    }

    let (client, tokens) = world
        .sign_in_with(&[("resource", &format!("{issuer}/api"))])
        .await;
    let callback = world.provider.last("/authorize").param("redirect_uri");
    assert_eq!(callback.unwrap(), format!("{issuer}/oauth/callback/corp"));
    gateway
        .verified(&tokens.access, &format!("{issuer}/api"))
        .await;
    let tokens = client.refresh(&tokens.refresh).await.tokens();
    world.api(&tokens.access).await.expect(200);

    for path in ["/api", "/oauth/jwks", "/team/api", "/team/gateway/api"] {
        at_origin(path).bearer(&tokens.access).await.expect(404);
    }
    let outside = format!("{}/api", gateway.origin);
    let refused = client.authorize(&[("resource", &outside)]).await;
    refused.expect_link_back("invalid_target");
}

#[tokio::test]
async fn the_callback_can_be_where_a_provider_already_expects_it() {
    let world = World::start("upstreams.corp.redirect_path = '/login/done'").await;
    world.sign_in().await;
    let callback = world.provider.last("/authorize").param("redirect_uri");
    assert_eq!(callback.unwrap(), world.gateway.public("/login/done"));
}
