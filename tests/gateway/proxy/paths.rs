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
