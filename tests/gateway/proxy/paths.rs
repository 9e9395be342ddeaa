//! One path is routed, authorized and forwarded.

use super::raw::{ROUTES, Wire};
use crate::support::*;

#[tokio::test]
async fn the_normal_path_is_forwarded_with_the_query_as_it_came() {
    let world = World::start(ROUTES).await;
    for (sent, forwarded) in [
        ("/api/../open/%61/./b", "/open/a/b"),
        ("/open/x/%2e%2E/c", "/open/c"),
        (
            "/open/group%2Fproject//d;v=1",
            "/open/group%2Fproject//d;v=1",
        ),
        ("http://gate/open/e", "/open/e"),
    ] {
        let mut wire = Wire::ask(&world.gateway, &format!("GET {sent}?to=/../api%2f"), "").await;
        assert_eq!(wire.status().await, 200, "{sent}");
        assert_eq!(world.backend.last(forwarded).query, "to=/../api%2f");
    }
}

#[tokio::test]
async fn no_reading_of_an_open_path_reaches_a_protected_route() {
    let config = r#"routes = [
        { path = "/", kind = "public", backend = "{backend}" },
        { path = "/admin", backend = "{backend}" },
    ]"#;
    let world = World::start(config).await;
    for (path, status) in [
        ("/x/../admin", 401),
        ("/x/%2e%2e/%61dmin", 401),
        ("/ADMIN", 400),
        ("//admin", 400),
        ("/admin;x", 400),
        ("/admin%2Fusers", 400),
        ("/x/..%2Fadmin", 400),
        ("/x/..%5Cadmin", 400),
        ("/x\\..\\admin", 400),
        ("/x/..;/admin", 400),
        ("/x%00", 400),
    ] {
        let mut wire = Wire::ask(&world.gateway, &format!("GET {path}"), "").await;
        assert_eq!(wire.status().await, status, "{path}");
    }
    assert_eq!(world.backend.calls(ANY_PATH), 0);
}

#[tokio::test]
async fn no_reading_of_a_path_gets_round_a_deny() {
    let world = World::start(
        r#"
        routes = [{ path = "/api", backend = "{backend}", enforce_policy = true }]
        bindings = [{ role = "default", policies = ["most"] }]
        [[policies]]
        id = "most"
        statements = [
            { effect = "allow", actions = ["http.*"], resources = ["http:/api/**"] },
            { effect = "deny", actions = ["http.*"], resources = ["http:/api/secret/**"] },
        ]"#,
    )
    .await;
    let token = world.sign_in().await.1.access;
    for path in [
        "/api/secret/a",
        "/api/SECRET/a",
        "/api//secret/a",
        "/api/secret%2Fa",
        "/api/secret;x/a",
    ] {
        assert_eq!(world.gateway.status(path, &token).await, 403, "{path}");
    }
    let call = world.gateway.post("/api/a%2Fb").bearer(&token);
    call.header("x-http-method-override", "DELETE")
        .await
        .expect(200);
    assert_eq!(
        world
            .backend
            .last("/api/a%2Fb")
            .header("x-http-method-override"),
        ""
    );
}

#[tokio::test]
async fn no_reading_of_a_path_leaves_an_allow() {
    let world = World::start(
        r#"
        routes = [{ path = "/", backend = "{backend}", enforce_policy = true }]
        bindings = [{ role = "default", policies = ["some"] }]
        [[policies]]
        id = "some"
        [[policies.statements]]
        effect = "allow"
        actions = ["http.*"]
        resources = ["http:/docs/*", "http:/files/*.pdf", "http:/a/*/b", "http:/projects/**"]"#,
    )
    .await;
    let bearer = format!(
        "Authorization: Bearer {}\r\n",
        world.sign_in().await.1.access
    );
    for (path, status) in [
        ("/docs/1;v=2", 200),
        ("/docs/ann%40example.com", 200),
        ("/projects/group%2Fproject", 200),
        ("/docs/1%2Fdelete", 403),
        ("/docs/1\\delete", 403),
        ("/files/secret.txt;.pdf", 403),
        ("/a/;x/b", 403),
    ] {
        let mut wire = Wire::ask(&world.gateway, &format!("GET {path}"), &bearer).await;
        assert_eq!(wire.status().await, status, "{path}");
    }
}

#[tokio::test]
async fn a_routes_script_judges_each_reading_of_the_path() {
    let script = "if request.path:find('^/%a+/admin') then reject('closed') end";
    let config = r#"routes = [
        { path = "/api", backend = "{backend}", lua = "{script}" },
        { path = "/mcp", backend = "{backend}", lua = "{script}", kind = "mcp" },
    ]"#;
    let world = World::with(Setup::new(config).var("script", script)).await;
    let token = world.sign_in().await.1.access;
    for route in ["/api", "/mcp"] {
        for (rest, status) in [("//other", 200), ("//admin", 403), ("/;x/admin", 403)] {
            let path = [route, rest].concat();
            assert_eq!(world.gateway.status(&path, &token).await, status, "{path}");
        }
    }
}

#[tokio::test]
async fn a_paths_readings_are_limited_in_number_and_size() {
    let world = World::start(ROUTES).await;
    let long = "/a".repeat(4000);
    for (rest, status) in [
        (format!("{long}/b%2Fc%40d"), 200),
        ("/b%2Fc%40d//e;f".into(), 200),
        (format!("{long}/b%2Fc%40d//e;f"), 400),
        ("/b%2Fc%40d//e;f/g%5Ch%C5%BF".into(), 400),
    ] {
        let reply = world.gateway.get(&format!("/open{rest}")).await;
        if reply.expect(status).status == 400 {
            reply.expect_text("readings");
        }
    }
}

#[tokio::test]
async fn routes_lie_under_the_public_path_and_map_to_the_backends() {
    let world = World::start(
        r#"
        public_url = "{origin}/base"
        routes = [
            { path = "/kept", kind = "public", backend = "{backend}" },
            { path = "/cut", kind = "public", backend = "{backend}", strip_prefix = true },
            { path = "/moved", kind = "public", backend = "{backend}/v2" },
            { path = "/asked", backend_audience = "app" },
        ]"#,
    )
    .await;
    for (path, forwarded) in [
        ("/kept/a", "/kept/a"),
        ("/cut/a", "/a"),
        ("/moved/a", "/v2/a"),
    ] {
        assert_eq!(world.gateway.get(path).await.json()["path"], forwarded);
    }
    for path in ["/keptx", "/asked"] {
        world.gateway.get(path).await.expect_error(404, "not_found");
    }
    Call::new("GET", &format!("{}/kept/a", world.gateway.origin))
        .await
        .expect(404);
}

#[tokio::test]
async fn the_gateways_own_paths_win_over_a_route_at_the_root() {
    let world =
        World::start(r#"routes = [{ path = "/", kind = "public", backend = "{backend}" }]"#).await;
    for path in ["/healthz", "/oauth/jwks", "/x/../oauth/%6Awks"] {
        let mut wire = Wire::ask(&world.gateway, &format!("GET {path}"), "").await;
        assert_eq!(wire.status().await, 200, "{path}");
    }
    assert_eq!(world.backend.calls(ANY_PATH), 0);
    assert_eq!(
        world.gateway.get("/.well-known/security.txt").await.json()["method"],
        "GET"
    );
    let printed = world.gateway.log();
    assert!(
        printed.contains("/oauth/callback/corp") && printed.contains("/readyz"),
        "{printed}"
    );
}
