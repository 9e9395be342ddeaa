//! Web routes and their cookie.

use super::raw::{WEBSOCKET, Wire};
use crate::support::*;

const WEB: &str = r#"routes = [
    { path = "/app", kind = "web", backend = "{backend}" },
    { path = "/api", backend = "{backend}" },
]
"#;

/// Signs in at `path`, and returns the browser and its session cookie as `name=value`.
pub async fn signed_in(gateway: &Gateway, path: &str) -> (Browser, String) {
    let mut browser = Browser::new(gateway);
    browser.sign_in(&gateway.url(path)).await;
    let session = browser
        .cookies
        .values()
        .find(|cookie| cookie.name().ends_with("session"));
    let pair = session.expect("a session cookie").stripped().to_string();
    (browser, pair)
}

#[tokio::test]
async fn a_page_load_signs_in_and_returns_and_other_requests_get_401() {
    let world = World::start(WEB).await;
    world.gateway.get("/app/data").await.expect(401);
    world
        .gateway
        .post("/app")
        .header("accept", "text/html")
        .await
        .expect(401);
    world
        .gateway
        .get("/app")
        .header("accept", "text/html")
        .header("sec-fetch-mode", "cors")
        .await
        .expect(401);
    world
        .gateway
        .get("/api")
        .header("accept", "text/html")
        .await
        .expect(401);

    world.provider.sign_in_as("ann", &json!({}));
    signed_in(&world.gateway, "/app/report?a=1&b=%26").await;
    let seen = world.backend.last("/app/report");
    assert_eq!(seen.query, "a=1&b=%26");
    assert_eq!(
        [seen.header("x-forwarded-user"), seen.header("cookie")],
        ["ann", ""]
    );
    assert_eq!(seen.assertion()["sub"], "ann");
}

#[tokio::test]
async fn the_cookie_is_a_small_guarded_reference() {
    for tls in ["", "tls = { cert_file = 'cert.pem', key_file = 'key.pem' }"] {
        let world = World::start(&format!("{WEB}{tls}")).await;
        let (browser, pair) = signed_in(&world.gateway, "/app").await;
        let cookie = &browser.cookies[pair.split('=').next().unwrap()];
        assert!(pair.len() < 200);
        assert_eq!(
            (cookie.http_only(), cookie.same_site()),
            (Some(true), Some(cookie::SameSite::Lax))
        );
        assert_eq!(
            pair.starts_with("__Host-") && cookie.secure() == Some(true),
            !tls.is_empty()
        );
    }
}

#[tokio::test]
async fn the_cookie_works_on_web_routes_only_and_yields_to_a_token() {
    let world = World::start(WEB).await;
    let (_, cookie) = signed_in(&world.gateway, "/app").await;
    world
        .gateway
        .get("/app")
        .header("cookie", &cookie)
        .await
        .expect(200);
    world
        .gateway
        .get("/api")
        .header("cookie", &cookie)
        .await
        .expect(401);
    world
        .gateway
        .get("/app")
        .bearer(cookie.split_once('=').unwrap().1)
        .await
        .expect(401);
    world
        .gateway
        .get("/app")
        .header("cookie", &cookie)
        .bearer("a.b.c")
        .await
        .expect(401);
    assert_eq!(
        world
            .gateway
            .status("/app", &world.sign_in().await.1.access)
            .await,
        200
    );
}

#[tokio::test]
async fn another_site_cannot_write_or_open_a_websocket_with_the_cookie() {
    let world = World::start(WEB).await;
    let (_, cookie) = signed_in(&world.gateway, "/app").await;
    for (method, header, value, status) in [
        ("POST", "sec-fetch-site", "cross-site", 403),
        ("DELETE", "sec-fetch-site", "same-site", 403),
        ("POST", "origin", "https://other.example", 403),
        ("POST", "origin", "null", 403),
        ("POST", "sec-fetch-site", "same-origin", 200),
        ("POST", "origin", &world.gateway.origin, 200),
        ("GET", "sec-fetch-site", "cross-site", 200),
    ] {
        world
            .gateway
            .call(method, "/app")
            .header("cookie", &cookie)
            .header(header, value)
            .await
            .expect(status);
    }
    let headers = format!("{WEBSOCKET}Cookie: {cookie}\r\nOrigin: https://other.example\r\n");
    assert_eq!(
        Wire::ask(&world.gateway, "GET /app", &headers)
            .await
            .status()
            .await,
        403
    );
}

#[tokio::test]
async fn the_session_is_refreshed_at_the_upstream_and_ends_with_its_grant() {
    let world = World::start(&format!("{WEB}tokens.access_ttl = '2s'")).await;
    let (_, cookie) = signed_in(&world.gateway, "/app").await;
    let status = async || {
        world
            .gateway
            .get("/app")
            .header("cookie", &cookie)
            .await
            .status
    };
    eventually("it is refreshed", async || {
        assert_eq!(status().await, 200);
        world.provider.refreshes() > 0
    })
    .await;
    world.provider.revoke_all();
    eventually("it ends", async || status().await == 401).await;
}

#[tokio::test]
async fn signing_out_needs_a_post_and_ends_the_session_and_its_streams() {
    let world = World::start(WEB).await;
    let (mut browser, cookie) = signed_in(&world.gateway, "/app").await;
    let mut stream = world
        .gateway
        .get("/app/events")
        .header("cookie", &cookie)
        .stream()
        .await;
    let page = browser.get(&world.gateway.url("/oauth/sign-out")).await;
    world
        .gateway
        .get("/app")
        .header("cookie", &cookie)
        .await
        .expect(200);

    browser.submit(page.expect_page(200), &[]).await;
    assert_eq!(stream.next().await, None);
    let again = world
        .gateway
        .get("/app")
        .header("cookie", &cookie)
        .header("accept", "text/html")
        .await;
    assert_eq!(again.location().path(), "/oauth/sign-in");
}

#[tokio::test]
async fn a_return_url_must_be_under_the_public_url() {
    let world = World::start(WEB).await;
    let lookalike = format!("{}@other.example/", world.gateway.origin);
    for rd in [
        "https://other.example/",
        "//other.example",
        "/\\other.example",
        &lookalike,
    ] {
        let path = format!("/oauth/sign-in?{}", encode(&[("rd", rd)]));
        world
            .gateway
            .get(&path)
            .header("accept", "text/html")
            .await
            .expect_page(400);
    }
}
