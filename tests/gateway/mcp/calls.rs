//! The decision on a request's body.

use super::*;

const DENIED: i32 = -31403;

#[track_caller]
fn expect_denied(reply: &Reply) {
    let answer = reply.expect(200).json();
    assert_eq!(
        (&answer["id"], &answer["error"]["code"]),
        (&json!(7), &json!(DENIED)),
        "{reply}"
    );
}

fn listen(uris: &[&str]) -> Value {
    request(
        "subscriptions/listen",
        &json!({"notifications": {"resourceSubscriptions": uris}}),
    )
}

#[tokio::test]
async fn what_policy_allows_is_forwarded_as_it_was_written() {
    let site = Site::start(POLICY).await;
    for message in [
        tool_call("read_notes"),
        request("prompts/get", &json!({"name": "greet"})),
        request("resources/read", &json!({"uri": "file:///docs/a"})),
        listen(&["file:///docs/a", "file:///docs/b"]),
        request("initialize", &json!({})),
        request("server/discover", &json!({})),
        json!({"jsonrpc": "2.0", "method": "notifications/cancelled"}),
        json!({"jsonrpc": "2.0", "id": 1, "result": {}}),
        json!([tool_call("read_notes"), request("ping", &json!({}))]),
    ] {
        let written = format!("{message:#}");
        site.call("POST", "/mcp")
            .body(written.clone())
            .await
            .expect(200);
        assert_eq!(site.world.backend.last("/mcp").body, written);
    }
    let event = site.world.gateway.logged("tool_call").await;
    assert!(
        event.contains("read_notes") && event.contains("\"ann\""),
        "{event}"
    );
}

#[tokio::test]
async fn what_policy_denies_is_answered_in_json_rpc_and_never_forwarded() {
    let site = Site::start(POLICY).await;
    for message in [
        tool_call("delete_notes"),
        tool_call("read_secrets"),
        tool_call("teaser"),
        request("prompts/get", &json!({"name": "read_notes"})),
        request(
            "resources/read",
            &json!({"uri": "file:///docs/%2e%2e/keys"}),
        ),
        request("resources/subscribe", &json!({"uri": "file:///keys"})),
        request(
            "completion/complete",
            &json!({"ref": {"type": "ref/prompt", "name": "other"}}),
        ),
        listen(&["file:///docs/a", "file:///keys"]),
        request("admin/shutdown", &json!({})),
    ] {
        expect_denied(&site.send(&message).await);
    }
    let escaped = tool_call("read_secrets")
        .to_string()
        .replace("secrets", r"s\u0065crets");
    expect_denied(&site.call("POST", "/mcp").body(escaped).await);

    let without_id =
        json!({"jsonrpc": "2.0", "method": "tools/call", "params": {"name": "teaser"}});
    let answer = site.send(&without_id).await.expect(403).json();
    assert_eq!(
        (answer.get("id"), &answer["error"]["code"]),
        (None, &json!(DENIED))
    );

    let mut second = tool_call("read_secrets");
    second["id"] = json!("b");
    let answers = site
        .send(&json!([tool_call("read_notes"), second]))
        .await
        .expect(200)
        .json();
    assert_eq!(
        (&answers[0]["id"], &answers[1]["id"]),
        (&json!(7), &json!("b"))
    );
    assert_eq!(site.forwarded(), 0);
}

#[tokio::test]
async fn someone_with_no_allow_is_refused_outright() {
    let site = Site::start(POLICY).await;
    let token = site.token_of("bob", &["visitors"]).await;
    for method in ["POST", "GET", "DELETE"] {
        let call = site.world.gateway.call(method, "/mcp").bearer(&token);
        call.json(&request("initialize", &json!({})))
            .await
            .expect_error(403, "access_denied");
    }
    assert_eq!(site.forwarded(), 0);
}

#[tokio::test]
async fn a_body_that_a_backend_could_read_otherwise_is_refused() {
    let site = Site::start(POLICY).await;
    let good = tool_call("read_notes").to_string();
    let post = |body: &str| site.call("POST", "/mcp").body(body.to_owned());
    for call in [
        post("{"),
        post(&format!("{good}{good}")),
        post(&good.replace(r#""name""#, r#""name":"read_secrets","name""#)),
        post(&good.replace(r#""name""#, r#""Name":"read_secrets","name""#)),
        post(&good).header("content-encoding", "gzip"),
        post(&good).header("content-type", "application/json; charset=utf-16"),
        site.call("GET", "/mcp")
            .header("connection", "upgrade")
            .header("upgrade", "websocket"),
    ] {
        call.await.expect_error(400, "invalid_request");
    }
    post(&format!("{good:4097}"))
        .await
        .expect(413)
        .expect_text("mcp_body_size");
    assert_eq!(site.forwarded(), 0);
    post(&format!("{good:4096}")).await.expect(200);
}

#[tokio::test]
async fn the_mirrored_headers_must_agree_with_the_body() {
    let site = Site::start(POLICY).await;
    let send = |method, name| {
        site.send(&tool_call("read_notes"))
            .header("mcp-method", method)
            .header("mcp-name", name)
    };
    for call in [
        send("ping", "read_notes"),
        send("tools/call", "read_secrets"),
    ] {
        let answer = call.await.expect(400).json();
        assert_eq!(
            (&answer["id"], &answer["error"]["code"]),
            (&json!(7), &json!(-32020))
        );
    }
    assert_eq!(site.forwarded(), 0);
    send("tools/call", "=?base64?cmVhZF9ub3Rlcw==?=")
        .await
        .expect(200);
}

#[tokio::test]
async fn beside_the_transport_http_resources_decide_and_messages_are_still_judged() {
    let site = Site::start(POLICY).await;
    site.call("GET", "/mcp/admin").await.expect(403);
    site.call("PUT", "/mcp").await.expect(403);
    site.call("POST", "/mcp/admin")
        .json(&tool_call("read_notes"))
        .await
        .expect(403);
    for (method, path) in [("POST", "/mcp/status"), ("GET", "/mcp"), ("DELETE", "/mcp")] {
        expect_denied(
            &site
                .call(method, path)
                .json(&tool_call("read_secrets"))
                .await,
        );
    }
    assert_eq!(site.forwarded(), 0);
    site.call("POST", "/mcp/status")
        .json(&json!({"note": 1}))
        .await
        .expect(200);
}

#[tokio::test]
async fn a_missing_tool_scope_names_what_to_ask_for_and_stepping_up_works() {
    let site = Site::start(
        r#"
        scopes.admin.implies = ["write"]
        [[routes]]
        path = "/mcp"
        kind = "mcp"
        backend = "{backend}"
        scopes = ["read"]
        tool_scopes = { "delete_*" = ["write"], "*_all" = ["bulk"] }
        "#,
    )
    .await;
    let refused = site.send(&tool_call("delete_all")).await;
    let challenge = refused.expect(403).header("www-authenticate");
    for part in [
        r#"error="insufficient_scope""#,
        r#"scope="read bulk write""#,
        "resource_metadata=",
    ] {
        assert!(challenge.contains(part), "{challenge}");
    }
    site.send(&json!([tool_call("list"), tool_call("delete_one")]))
        .await
        .expect(403);
    assert_eq!(site.forwarded(), 0);
    site.send(&tool_call("list")).await.expect(200);

    for scope in ["read bulk write", "read bulk admin"] {
        let (_, tokens) = site.world.sign_in_with(&[("scope", scope)]).await;
        let call = site.world.gateway.post("/mcp").bearer(&tokens.access);
        call.json(&tool_call("delete_all")).await.expect(200);
    }
    assert_eq!(site.forwarded(), 3);
}

#[tokio::test]
async fn a_routes_lua_judges_the_arguments_of_each_call() {
    let site = Site::start(
        r#"
        [[routes]]
        path = "/mcp"
        kind = "mcp"
        backend = "{backend}"
        lua = '''
        if request.rpc_method == "tools/call" and request.tool == "pay" and request.arguments.amount > 100 then
            reject("at most 100")
        end
        '''
        "#,
    )
    .await;
    let pay = |arguments| {
        request(
            "tools/call",
            &json!({"name": "pay", "arguments": arguments}),
        )
    };
    let (small, large) = (pay(json!({"amount": 100})), pay(json!({"amount": 101})));
    expect_denied(site.send(&large).await.expect_text("at most 100"));
    expect_denied(&site.send(&pay(json!({}))).await);
    site.send(&json!([small, large]))
        .await
        .expect_text("at most 100");
    site.send(&pay(json!({"amount": 1, "Amount": 101})))
        .await
        .expect(400);
    assert_eq!(site.forwarded(), 0);
    site.send(&small).await.expect(200);
    site.call("GET", "/mcp").await.expect(200);
    assert_eq!(site.forwarded(), 2);
}

#[tokio::test]
async fn a_deny_holds_for_a_uri_as_a_url_parser_reads_it() {
    let site = Site::start(
        r#"
        routes = [{ path = "/mcp", kind = "mcp", backend = "{backend}", enforce_policy = true }]
        bindings = [{ role = "default", policies = ["most"] }]
        [[policies]]
        id = "most"
        statements = [
            { effect = "allow", actions = ["mcp.use"], resources = ["resource:*"] },
            { effect = "deny", actions = ["mcp.use"], resources = ["resource:file:///secret/*", "resource:https://h.test/key"] },
        ]"#,
    )
    .await;
    let read = |uri: &str| site.send(&request("resources/read", &json!({"uri": uri})));
    for uri in [
        "file://localhost/secret/a",
        "file://elsewhere/secret/a",
        "file:secret/a",
        "https://h.test:443/key",
        "https:h.test/key",
        "https://ann:word@h.test/key",
        "https://h.test/key?a#b",
    ] {
        expect_denied(&read(uri).await);
    }
    for uri in [
        "file://localhost/open/a",
        "https://h.test:8443/key",
        "no URL",
    ] {
        read(uri).await.expect(200);
    }
    assert_eq!(site.forwarded(), 3);
}
