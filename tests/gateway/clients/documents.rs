//! Client ids that are URLs of metadata documents.

use super::*;

async fn start() -> (World, Site) {
    (World::start(TRUSTING_LOCALHOST).await, Site::start())
}

/// The first page of a sign-in as the client `id`.
async fn first_page(world: &World, id: &str) -> Reply {
    let url = Client::known(&world.gateway, id).authorize_url(&[]);
    Browser::new(&world.gateway).get(&url).await
}

fn publish_cached(site: &Site, cache_control: &'static str, patch: &Value) {
    let body = site.document(DOCUMENT, patch).to_string();
    let headers = [
        ("content-type", "application/json"),
        ("cache-control", cache_control),
    ];
    let answer = move |_: &Seen| response(200, &headers, body.clone());
    site.server.on(DOCUMENT, answer);
}

#[tokio::test]
async fn a_client_signs_in_and_refreshes_on_one_fetch() {
    let (world, site) = start().await;
    publish_cached(&site, "public, max-age=3600", &json!({}));
    let client = site.client(&world);

    let page = first_page(&world, &client.id).await;
    let tokens = client.sign_in().await;
    let tokens = client.refresh(&tokens.refresh).await.tokens();

    page.expect_page(200).expect_text("Published client");
    assert_eq!(tokens.claims()["client_id"], client.id);
    assert_eq!(world.gateway.status("/mcp", &tokens.access).await, 200);
    assert_eq!(site.server.calls(DOCUMENT), 1);
}

#[tokio::test]
async fn a_client_cannot_outlast_a_revocation_by_holding_back_its_document() {
    let (world, site) = start().await;
    publish_cached(&site, "no-store", &json!({}));
    let client = site.client(&world);
    let spent = client.sign_in().await.refresh;
    client.refresh(&spent).await.expect(200);

    let (fetches, held) = (site.server.calls(DOCUMENT), site.server.gate(DOCUMENT));
    let revocation = async {
        site.server.reaches(DOCUMENT, fetches + 1).await;
        let revoke = ["sessions", "revoke", "--subject", "ann"];
        world.gateway.cli(&revoke).await.expect(0);
        drop(held);
    };
    let (repeat, ()) = tokio::join!(client.refresh(&spent), revocation);

    repeat.expect_error(400, "invalid_grant");
}

#[tokio::test]
async fn a_wrong_document_gets_a_page_and_no_redirect() {
    let (world, site) = start().await;
    let wrong = [
        json!({"client_id": site.url("/other.json")}),
        json!({"client_id": null}),
        json!({"redirect_uris": null}),
        json!({"redirect_uris": ["https://client.example/other"]}),
        json!({"redirect_uris": ["javascript:go()"]}),
        json!({"token_endpoint_auth_method": "client_secret_basic", "client_secret": "shared"}),
        json!({"token_endpoint_auth_method": "private_key_jwt"}),
    ];
    for (index, patch) in wrong.iter().enumerate() {
        let path = format!("/{index}.json");
        site.server.answer(&path, 200, site.document(&path, patch));
        let page = first_page(&world, &site.url(&path)).await;
        assert_eq!(page.status, 400, "{patch}: {page}");
        page.expect_page(400);
        assert_eq!(site.server.calls(&path), 1, "{patch}");
    }
}

#[tokio::test]
async fn what_is_no_document_is_refused() {
    let (world, site) = start().await;
    let server = &site.server;
    let padded = site.document("/large", &json!({"padding": "x".repeat(1 << 20)}));
    server.answer("/large", 200, padded);
    server.on("/html", |_| response(200, &[], "<html></html>"));
    server.on("/empty", |_| response(200, &[], ""));
    server.answer("/list", 200, json!([]));
    server.on("/moved", |_| response(302, &[("location", "/target")], ""));
    server.answer("/target", 200, site.document("/moved", &json!({})));
    server.answer("/gone", 404, site.document("/gone", &json!({})));

    for path in ["/large", "/html", "/empty", "/list", "/moved", "/gone"] {
        first_page(&world, &site.url(path)).await.expect_page(400);
    }

    assert_eq!(server.calls("/target"), 0);
}

#[tokio::test]
async fn a_site_that_is_down_or_silent_is_a_fault_and_not_a_bad_client() {
    let (world, site) = start().await;
    site.server.answer("/down", 500, json!({}));
    site.server.on_raw("/silent", |_| std::future::pending());

    for path in ["/down", "/silent"] {
        first_page(&world, &site.url(path)).await.expect_page(503);
    }
}

#[tokio::test]
async fn a_change_shows_once_the_headers_allow() {
    let (world, site) = start().await;
    publish_cached(&site, "max-age=1", &json!({}));
    let id = site.url(DOCUMENT);
    first_page(&world, &id).await.expect_page(200);

    let moved = json!({"redirect_uris": ["https://client.example/other"]});
    publish_cached(&site, "max-age=1", &moved);

    eventually("the old redirect URI is refused", async || {
        first_page(&world, &id).await.status == 400
    })
    .await;
}

#[tokio::test]
async fn the_last_good_copy_serves_through_an_outage() {
    let (world, site) = start().await;
    publish_cached(&site, "max-age=1", &json!({}));
    let client = site.client(&world);
    let tokens = client.sign_in().await;

    site.server.answer(DOCUMENT, 503, json!({}));
    let fetches = site.server.calls(DOCUMENT);
    eventually("a fetch has failed", async || {
        first_page(&world, &client.id).await.expect_page(200);
        site.server.calls(DOCUMENT) > fetches
    })
    .await;

    client.refresh(&tokens.refresh).await.tokens();
    client.sign_in().await;
}

#[tokio::test]
async fn a_withdrawn_document_does_not_come_back_in_an_outage() {
    let (world, site) = start().await;
    publish_cached(&site, "no-store", &json!({}));
    let client = site.client(&world);
    let tokens = client.sign_in().await;

    for (answer, status) in [(410, 401), (503, 503)] {
        site.server.answer(DOCUMENT, answer, json!({}));
        client.refresh(&tokens.refresh).await.expect(status);
    }
}

#[tokio::test]
async fn the_page_says_that_any_local_program_can_use_a_publishers_name() {
    let (world, site) = start().await;
    let local = "http://127.0.0.1/cb";
    site.publish(&json!({"redirect_uris": [REDIRECT_URI, local]}));
    for uri in [REDIRECT_URI, local] {
        let url = site.client(&world).authorize_url(&[("redirect_uri", uri)]);
        let page = Browser::new(&world.gateway).get(&url).await;
        page.expect_page(200).expect_text("Published by");
        assert_eq!(page.body.contains("Any program"), uri == local);
    }
}

#[tokio::test]
async fn an_outage_after_a_restart_costs_no_session() {
    let (mut world, site) = start().await;
    let client = site.client(&world);
    let tokens = client.sign_in().await;
    site.server.stop().await;
    world.gateway.restart().await;

    assert_eq!(world.gateway.status("/mcp", &tokens.access).await, 200);
    client.refresh(&tokens.refresh).await.tokens();
}

#[tokio::test]
async fn a_host_that_is_not_public_or_not_listed_is_never_called() {
    let site = Site::start();
    let by_name = site.url(DOCUMENT);
    let by_address = by_name.replace("localhost", "127.0.0.1");
    for (config, id) in [
        ("", &by_name),
        ("", &by_address),
        ("oauth.metadata_hosts = ['localhost']", &by_address),
    ] {
        let world = World::start(&format!("ca_file = 'ca.pem'\n{config}")).await;
        site.publish(&json!({"client_id": id}));
        first_page(&world, id).await.expect_page(400);
    }

    assert_eq!(site.server.calls(ANY_PATH), 0);
}

#[tokio::test]
async fn an_id_that_is_no_plain_https_url_is_never_fetched() {
    let (world, site) = start().await;
    let plain = Server::start(None);
    for id in [
        format!("http://localhost:{}{DOCUMENT}", plain.port.number),
        site.url(DOCUMENT).replace("//", "//ann:word@"),
        site.url("/oauth/client.json#fragment"),
        site.url("/x/../oauth/client.json"),
        site.url(""),
    ] {
        first_page(&world, &id).await.expect_page(400);
    }

    assert_eq!(site.server.calls(ANY_PATH) + plain.calls(ANY_PATH), 0);
}

#[tokio::test]
async fn a_certificate_that_is_not_trusted_gives_no_client() {
    let world = World::start("oauth.metadata_hosts = ['localhost']").await;
    let site = Site::start();

    let page = first_page(&world, &site.url(DOCUMENT)).await;

    page.expect_page(503);
    assert_eq!(site.server.calls(ANY_PATH), 0);
}

#[tokio::test]
async fn with_documents_off_only_a_pinned_id_works() {
    let site = Site::start();
    let pinned = site.url("/pinned.json");
    let config = format!(
        "{TRUSTING_LOCALHOST}oauth.metadata_documents = false\n\
         [clients.'{pinned}']\nredirect_uris = ['{REDIRECT_URI}']"
    );
    let world = World::start(&config).await;

    Client::known(&world.gateway, &pinned).sign_in().await;
    let metadata = world.gateway.get(DISCOVERY).await;
    metadata.expect_no_text("client_id_metadata_document_supported");
    let page = first_page(&world, &site.url(DOCUMENT)).await;

    page.expect_page(400);
    assert_eq!(site.server.calls(ANY_PATH), 0);
}

#[tokio::test]
async fn a_reload_that_no_longer_takes_a_document_stops_its_sessions() {
    let (mut world, site) = start().await;
    let tokens = site.client(&world).sign_in().await;
    for (config, status) in [
        ("oauth.metadata_documents = false", 401),
        (TRUSTING_LOCALHOST, 200),
        ("oauth.metadata_hosts = ['127.0.0.1']", 401),
    ] {
        world.gateway.reload(config).await;
        world.api(&tokens.access).await.expect(status);
    }
}
