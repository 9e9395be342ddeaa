//! `swapgate login`.

use url::Url;

use crate::support::*;

const CONFIG: &str = r#"
scopes.extra = {}
clients.terminal = { redirect_uris = ["http://127.0.0.1/callback"], grants = ["authorization_code", "device_code"] }
routes = [
    { path = "/api", backend = "{backend}", scopes = ["read"] },
    { path = "/mcp", backend = "{backend}", kind = "mcp" },
    { path = "/open", backend = "{backend}", kind = "public" },
]
"#;

/// The running command, and the page that it asks to have opened.
async fn login(gateway: &Gateway, path: &str, flags: &[&str]) -> (Running, String) {
    let url = gateway.public(path);
    let mut login = Running::start(gateway.command(&[&["login", &url], flags].concat()));
    let page = login.stderr.line_with("/oauth/").await;
    (login, page)
}

/// Presses a button on the consent page, and goes wherever that leads.
async fn decide(gateway: &Gateway, page: &str, action: &str) -> Reply {
    let mut browser = Browser::new(gateway);
    let consent = browser.open(page).await;
    let back = browser.press(&consent, "action", action).await.location();
    assert_eq!(back.host_str(), Some("127.0.0.1"));
    Call::new("GET", back.as_str()).await
}

#[tokio::test]
async fn prints_only_a_token_for_the_route_with_the_scopes_that_it_needs() {
    let world = World::start(CONFIG).await;
    let (login, page) = login(&world.gateway, "/api/notes?page=2", &["--scope", "extra"]).await;
    decide(&world.gateway, &page, "approve")
        .await
        .expect(200)
        .expect_text("Done");

    let output = login.ended().await;
    let token = output.expect(0).stdout.strip_suffix('\n').unwrap();
    assert_eq!(world.gateway.status("/api/notes", token).await, 200);
    assert_eq!(world.gateway.status("/mcp", token).await, 401);
    assert!(
        claims_of(token)["scope"]
            .as_str()
            .unwrap()
            .contains("extra")
    );
    assert!(!output.stderr.contains(token));
}

#[tokio::test]
async fn the_gateways_own_url_gives_a_configured_client_a_token_for_all_routes() {
    let world = World::start(&format!("public_url = '{{origin}}/base'\n{CONFIG}")).await;
    let (login, page) = login(&world.gateway, "", &["--client", "terminal"]).await;
    decide(&world.gateway, &page, "approve").await;

    let output = login.ended().await;
    let token = output.expect(0).stdout.trim();
    assert_eq!(claims_of(token)["client_id"], "terminal");
    for path in ["/api", "/mcp"] {
        assert_eq!(world.gateway.status(path, token).await, 200);
    }
}

#[tokio::test]
async fn a_stray_request_ends_nothing_and_a_denial_fails_the_command() {
    let world = World::start(CONFIG).await;
    let (login, page) = login(&world.gateway, "/api", &[]).await;
    let redirect_uri = param(Url::parse(&page).unwrap().query().unwrap(), "redirect_uri").unwrap();
    Call::new("GET", &format!("{redirect_uri}?code=x&state=guessed"))
        .await
        .expect(404);

    decide(&world.gateway, &page, "deny")
        .await
        .expect_text("not signed in");
    let output = login.ended().await;
    assert!(
        output.expect(1).stderr.contains("access_denied"),
        "{output:?}"
    );
    assert_eq!(output.stdout, "");
}

#[tokio::test]
async fn a_device_is_approved_in_another_browser() {
    let world = World::start(CONFIG).await;
    let (mut login, page) = login(
        &world.gateway,
        "/api",
        &["--client", "terminal", "--device"],
    )
    .await;
    let shown = login.stderr.line_with("code must be").await;

    let mut browser = Browser::new(&world.gateway);
    let page = browser.open(&page).await;
    page.expect_text(shown.rsplit(' ').next().unwrap());
    browser.press(&page, "action", "approve").await.expect(200);

    let output = login.ended().await;
    let token = output.expect(0).stdout.trim();
    assert_eq!(claims_of(token)["aud"], world.gateway.public("/api"));
    assert_eq!(world.gateway.status("/api", token).await, 200);
}

#[tokio::test]
async fn says_what_is_wrong_when_it_cannot_sign_in() {
    let world = World::start(&format!("oauth.registration = false\n{CONFIG}")).await;
    let (api, open) = (world.gateway.public("/api"), world.gateway.public("/open"));
    let closed = Port::reserve();
    let nowhere = format!("http://127.0.0.1:{}/api", closed.number);
    for (args, code, expected) in [
        (&["login", &api][..], 1, "--client"),
        (
            &["login", &api, "--client", "stranger", "--device"],
            1,
            "invalid_client",
        ),
        (&["login", &open], 1, "is not a protected route"),
        (&["login", &nowhere], 1, "could not be reached"),
        (&["login", &api, "--device"], 2, "--client"),
        (&["login", "localhost:8080"], 2, "https://"),
    ] {
        let output = world.gateway.cli(args).await;
        assert!(output.expect(code).stderr.contains(expected), "{output:?}");
    }
}

#[tokio::test]
async fn a_server_cannot_have_it_fetch_a_token_for_another_resource() {
    let world = World::start(CONFIG).await;
    let metadata = world
        .gateway
        .public("/.well-known/oauth-protected-resource/api");
    let challenge = format!("Bearer resource_metadata=\"{metadata}\"");
    world.backend.on("/api", move |_| {
        response(401, &[("www-authenticate", &challenge)], "")
    });

    let output = world
        .gateway
        .cli(&["login", &format!("{}/api", world.backend.url)])
        .await;
    assert!(
        output.expect(1).stderr.contains("does not describe"),
        "{output:?}"
    );
}

#[tokio::test]
async fn the_resource_is_named_in_the_token_request_too() {
    let (gateway, server) = (Setup::new("").prepare(), Server::start(None));
    let at = |path: &str| format!("{}{path}", server.url);
    let challenge = format!("Bearer resource_metadata=\"{}\"", at("/about"));
    server.on("/api", move |_| {
        response(401, &[("www-authenticate", &challenge)], "")
    });
    let answer = json!({
        "resource": at("/api"), "authorization_servers": [at("")], "issuer": at(""),
        "authorization_endpoint": at("/oauth/authorize"), "token_endpoint": at("/token"),
        "access_token": "t", "token_type": "Bearer",
    });
    server.answer(ANY_PATH, 200, answer);

    let mut login = Running::start(gateway.command(&["login", &at("/api"), "--client", "a"]));
    let page = Url::parse(&login.stderr.line_with("/oauth/").await).unwrap();
    let asked = |name| param(page.query().unwrap(), name).unwrap();
    let back = encode(&[
        ("code", "c"),
        ("state", &asked("state")),
        ("iss", &server.url),
    ]);
    Call::new("GET", &format!("{}?{back}", asked("redirect_uri"))).await;

    login.ended().await.expect(0);
    assert_eq!(server.last("/token").param("resource"), Some(at("/api")));
}
