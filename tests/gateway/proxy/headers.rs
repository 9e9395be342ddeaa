//! The headers that a backend and a client get from each other, and from the gateway.

use super::raw::{ROUTES, Wire};
use crate::support::*;

#[tokio::test]
async fn a_backend_learns_who_is_there_and_from_where() {
    let world = World::start("").await;
    let claims = json!({
        "email": "zoe@example.com", "email_verified": true,
        "preferred_username": "Zoë\r\nX-Admin: 100%", "groups": ["a,b", "ops"],
    });
    world.provider.sign_in_as("zoe", &claims);
    let token = world.sign_in().await.1.access;
    let reply = world.gateway.get("/api/x").bearer(&token).await;

    let seen = world.backend.last("/api/x");
    for (name, value) in [
        ("x-forwarded-user", "zoe"),
        ("x-forwarded-email", "zoe@example.com"),
        (
            "x-forwarded-preferred-username",
            "Zo%C3%AB%0D%0AX-Admin: 100%25",
        ),
        ("x-forwarded-groups", "a%2Cb,ops"),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-forwarded-proto", "http"),
        ("x-forwarded-host", &world.gateway.origin["http://".len()..]),
        ("x-request-id", reply.header("x-request-id")),
        ("host", &world.backend.url["http://".len()..]),
    ] {
        assert!(!value.is_empty());
        assert_eq!(seen.header(name), value, "{name}");
    }
}

#[tokio::test]
async fn what_is_filtered_unverified_or_too_long_is_left_out() {
    let world = World::start("claims.block = ['preferred_username']").await;
    let groups: Vec<_> = (0..400).map(|n| format!("a-long-group-{n}")).collect();
    let claims = json!({"email": "a@example.com", "email_verified": false, "preferred_username": "a", "groups": groups});
    world.provider.sign_in_as("a", &claims);
    let token = world.sign_in().await.1.access;
    world.gateway.get("/api").bearer(&token).await.expect(200);
    for name in [
        "x-forwarded-email",
        "x-forwarded-preferred-username",
        "x-forwarded-groups",
    ] {
        assert!(
            !world.backend.last("/api").headers.contains_key(name),
            "{name}"
        );
    }
    world.gateway.logged("X-Forwarded-Groups").await;
}

#[tokio::test]
async fn configured_headers_are_filled_in_or_left_out_and_never_the_clients() {
    let world = World::start(r#"
        [[routes]]
        path = "/api"
        backend = "{backend}"
        headers = { X-Tenant = "t-{{ claims.tenant }}", X-Plan = "{{ claims.plan }}", X-Key = "k%1" }
        [[routes]]
        path = "/open"
        kind = "public"
        backend = "{backend}"
        headers = { X-Zone = "open" }"#).await;
    world.provider.sign_in_as("a", &json!({"tenant": "acmé"}));
    let token = world.sign_in().await.1.access;
    for path in ["/api", "/open"] {
        let call = world.gateway.get(path).bearer(&token);
        call.header("x-plan", "forged")
            .header("x_tenant", "forged")
            .await
            .expect(200);
        assert!(
            world
                .backend
                .last(path)
                .headers
                .values()
                .all(|value| value != "forged")
        );
    }
    let seen = world.backend.last("/api");
    assert_eq!(
        [seen.header("x-tenant"), seen.header("x-key")],
        ["t-acm%C3%A9", "k%1"]
    );
    assert!(!seen.headers.contains_key("x-plan"));
    assert_eq!(world.backend.last("/open").header("x-zone"), "open");
}

#[tokio::test]
async fn a_client_can_neither_forge_nor_remove_the_gateways_headers() {
    let world = World::start(ROUTES).await;
    world.provider.sign_in_as("ann", &json!({}));
    let token = world.sign_in().await.1.access;
    let headers = format!(
        "Authorization: Bearer {token}\r\nConnection: X-Forwarded-User, X-Hop\r\nX-Hop: forged\r\n\
         X_FORWARDED_USER: forged\r\nX-Forwarded-Groups: forged\r\nX-Forwarded-For: forged\r\n\
         Forwarded: forged\r\nX-Real-IP: forged\r\nX-Auth-Request-User: forged\r\n\
         X-Request-Id: forged\r\nCookie: theme=dark; swapgate_session=forged\r\n"
    );
    for (path, user) in [("/api", "ann"), ("/open", "")] {
        assert_eq!(
            Wire::ask(&world.gateway, &format!("GET {path}"), &headers)
                .await
                .status()
                .await,
            200
        );
        let seen = world.backend.last(path);
        let all = format!("{:?}", seen.headers);
        assert!(!all.contains("forged") && seen.bearer() != token, "{all}");
        assert_eq!(
            [seen.header("x-forwarded-user"), seen.header("cookie")],
            [user, "theme=dark"]
        );
    }
    world.gateway.logged("trusted_proxies").await;
    assert_eq!(world.gateway.log().matches("trusted_proxies").count(), 1);
}

#[tokio::test]
async fn a_trusted_proxy_is_believed_about_the_client_and_not_about_the_identity() {
    let world = World::start(&format!("{ROUTES}trusted_proxies = ['127.0.0.0/8']")).await;
    let call = world
        .gateway
        .get("/open")
        .header("x-forwarded-for", "192.0.2.7");
    let call = call
        .header("x-forwarded-proto", "https")
        .header("x-request-id", "front-1");
    call.header("x-forwarded-user", "forged").await.expect(200);
    let seen = world.backend.last("/open");
    assert_eq!(seen.header("x-forwarded-for"), "192.0.2.7, 127.0.0.1");
    assert_eq!(seen.header("x-forwarded-proto"), "https");
    assert_eq!(seen.header("x-request-id"), "front-1");
    assert_eq!(seen.header("x-forwarded-user"), "");
}

#[tokio::test]
async fn the_clients_host_is_kept_on_request() {
    let config = r#"routes = [{ path = "/", kind = "public", backend = "{backend}", preserve_host = true }]"#;
    let world = World::start(config).await;
    world
        .gateway
        .get("/a")
        .header("host", "app.example")
        .await
        .expect(200);
    assert_eq!(world.backend.last("/a").header("host"), "app.example");
}

#[tokio::test]
async fn a_reply_points_at_the_gateway_and_leaves_its_cookies_alone() {
    let config = r#"routes = [{ path = "/app", kind = "public", backend = "{backend}", strip_prefix = true }]"#;
    let world = World::start(config).await;
    let location = format!("{}/next?a=1", world.backend.url);
    world.backend.on("/go", move |_| {
        let headers = [
            ("location", location.as_str()),
            ("set-cookie", "swapgate_session=planted"),
            ("set-cookie", "theme=dark"),
            ("connection", "x-hop"),
            ("x-hop", "1"),
        ];
        response(302, &headers, "")
    });
    let reply = world.gateway.get("/app/go").await;
    assert_eq!(
        reply.header("location"),
        world.gateway.public("/app/next?a=1")
    );
    assert_eq!(
        reply
            .headers
            .get_all("set-cookie")
            .iter()
            .collect::<Vec<_>>(),
        ["theme=dark"]
    );
    assert_eq!(reply.header("x-hop"), "");
}

#[tokio::test]
async fn a_listed_origin_gets_preflights_and_can_read_refusals() {
    let config = r#"routes = [{ path = "/api", backend = "{backend}", cors_origins = ["https://app.example"] }]"#;
    let world = World::start(config).await;
    let preflight = |origin| {
        let call = world
            .gateway
            .call("OPTIONS", "/api")
            .header("origin", origin);
        call.header("access-control-request-method", "PUT")
            .header("access-control-request-headers", "authorization")
    };
    let allowed = preflight("https://app.example").await;
    assert_eq!(
        allowed.expect(204).header("access-control-allow-origin"),
        "https://app.example"
    );
    assert_eq!(
        allowed.header("access-control-allow-headers"),
        "authorization"
    );
    let other = preflight("https://other.example").await;
    assert_eq!(other.expect(401).header("access-control-allow-origin"), "");

    let refused = world
        .gateway
        .get("/api")
        .header("origin", "https://app.example")
        .await;
    assert_eq!(
        refused.expect(401).header("access-control-allow-origin"),
        "https://app.example"
    );
    assert!(
        refused
            .header("access-control-expose-headers")
            .contains("WWW-Authenticate, Mcp-Session-Id")
    );
    assert_eq!(world.backend.calls(ANY_PATH), 0);
}

#[tokio::test]
async fn a_comma_in_a_list_item_does_not_make_two_items() {
    let world = World::start(
        r#"
        [[routes]]
        path = "/api"
        backend = "{backend}"
        headers = { X-Teams = "{{ user.attr.teams }}", X-Name = "{{ claims.name }}" }"#,
    )
    .await;
    let claims = json!({"teams": ["x,admin", "y"], "name": "Lee, Ann"});
    world.provider.sign_in_as("ann", &claims);
    world.api(&world.sign_in().await.1.access).await.expect(200);
    let seen = world.backend.last("/api");
    assert_eq!(seen.header("x-teams"), "x%2Cadmin,y");
    assert_eq!(seen.header("x-name"), "Lee, Ann");
}
