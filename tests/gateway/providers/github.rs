//! GitHub: no discovery, no ID token, and errors that come as 200.

use super::*;

const GITHUB: &str = r#"
provider = "github"
issuer = "<omit>"
authorization_url = "{provider}/authorize"
token_url = "{provider}/token"
userinfo_url = "{provider}/api/v3/user"
"#;

const USER: &str = "/api/v3/user";
const EMAILS: &str = "/api/v3/user/emails";
const ORGANISATIONS: &str = "/api/v3/user/orgs";
const TEAMS: &str = "/api/v3/user/teams";

/// With `expiring`, tokens last 8 hours and can be refreshed. Else they last for ever.
async fn github(more: &str, expiring: bool) -> World {
    let world = world_with(&format!("{GITHUB}{more}")).await;
    let provider = &world.provider;
    let lifetimes = if expiring {
        json!({"expires_in": 28800, "refresh_token_expires_in": 15_897_600})
    } else {
        json!({"expires_in": null, "refresh_token": null})
    };
    let mut reply = lifetimes;
    reply["id_token"] = Value::Null;
    reply["scope"] = json!("read:org,read:user,user:email");
    provider.set(|settings| {
        settings.callback = json!({"iss": "https://github.com/login/oauth"});
        settings.code_reply = reply.clone();
        settings.refresh_reply = reply;
    });
    provider.on(USER, |seen| {
        let account = json!({
            "id": 583_231, "login": "octo", "name": "Octo Cat", "email": "boss@example.com",
            "repos_url": "https://api.github.example/users/octo/repos",
        });
        let status = if seen.header("user-agent").is_empty() {
            403
        } else {
            200
        };
        json_response(status, &account)
    });
    provider.answer(
        EMAILS,
        200,
        json!([
            {"email": "old@example.org", "primary": false, "verified": true},
            {"email": "octo@example.com", "primary": true, "verified": true},
        ]),
    );
    provider.answer(ORGANISATIONS, 200, json!([{"login": "acme"}]));
    let team = json!({"name": "On Call", "slug": "on-call", "organization": {"login": "acme"}});
    provider.answer(TEAMS, 200, json!([team]));
    world
}

#[tokio::test]
async fn a_person_is_put_together_from_the_api() {
    let world = github("admit = ['role:github:acme/on-call']", false).await;

    let (_, tokens) = world.sign_in().await;

    let seen = forwarded(&world, &tokens).await;
    assert_eq!(seen.header("x-forwarded-user"), "583231");
    assert_eq!(seen.header("x-forwarded-email"), "octo@example.com");
    assert_eq!(seen.header("x-forwarded-preferred-username"), "octo");
    let expected = ["github:acme", "github:acme/on-call"];
    assert_eq!(roles(&world, &tokens).await, expected);
    assert_eq!(tokens.claims().get("repos_url"), None);
    let scope = asked(&world, "scope");
    assert_eq!(scope.unwrap(), "read:user user:email read:org");
    assert_eq!(world.provider.calls(DISCOVERY), 0);
    let secret = world.provider.last("/token").param("client_secret");
    assert_eq!(secret.unwrap(), UPSTREAM_SECRET);
}

#[tokio::test]
async fn neither_the_profiles_address_nor_an_unverified_one_admits() {
    let world = github("admit = ['*@example.com']", false).await;
    let unverified = json!([{"email": "octo@example.com", "primary": true, "verified": false}]);
    world.provider.answer(EMAILS, 200, unverified);

    attempt(&world).await.expect_page(403);
}

#[tokio::test]
async fn every_page_is_read_and_no_link_is_followed() {
    let world = github("admit = ['role:github:org-3']", false).await;
    let elsewhere = Server::start(None);
    let link = format!("<{}/next>; rel=\"next\"", elsewhere.url);
    world.provider.on(ORGANISATIONS, move |seen| {
        let page = seen.param("page").unwrap();
        let more = [("link", link.as_str())];
        let body = json!([{"login": format!("org-{page}")}]).to_string();
        response(200, if page == "3" { &[] } else { &more }, body)
    });

    attempt(&world).await.code();

    assert_eq!(world.provider.calls(ORGANISATIONS), 3);
    assert_eq!(elsewhere.calls(ANY_PATH), 0);
}

#[tokio::test]
async fn a_list_without_end_is_an_error() {
    let world = github("", false).await;
    let more = [("link", "</>; rel=\"next\"")];
    world
        .provider
        .on(TEAMS, move |_| response(200, &more, "[]"));

    attempt(&world).await.expect_page(502);
}

#[tokio::test]
async fn a_rate_limit_costs_neither_roles_nor_the_session() {
    let world = github("", false).await;
    let (client, mut tokens) = world.sign_in().await;

    let limited = json!({"message": "API rate limit exceeded for user ID 583231."});
    world.provider.answer(TEAMS, 403, limited);
    client.refresh(&tokens.refresh).await.expect(503);

    world.provider.answer(TEAMS, 200, json!([]));
    renew(&client, &mut tokens).await;
    assert_eq!(roles(&world, &tokens).await, ["github:acme"]);
}

#[tokio::test]
async fn a_list_that_the_token_may_not_see_is_empty_unless_that_is_a_rate_limit() {
    let world = github("scopes = ['read:user']", false).await;
    for path in [EMAILS, ORGANISATIONS, TEAMS] {
        let not_found = json!({"message": "Not Found"});
        world.provider.answer(path, 404, not_found);
    }
    let (_, tokens) = world.sign_in().await;
    assert_eq!(roles(&world, &tokens).await, [""; 0]);
    assert_eq!(tokens.claims().get("email"), None);

    let spent = [("x-ratelimit-remaining", "0")];
    world.provider.on(TEAMS, move |_| response(403, &spent, ""));
    attempt(&world).await.expect_page(503);
    let page = [("content-type", "text/html")];
    world.provider.on(TEAMS, move |_| response(403, &page, ""));
    attempt(&world).await.expect_page(503);
}

#[tokio::test]
async fn a_lasting_token_that_the_person_revoked_ends_the_session() {
    let world = github("", false).await;
    let (client, tokens) = world.sign_in().await;

    let page = [("content-type", "text/html")];
    world.provider.on(USER, move |_| response(401, &page, ""));
    client.refresh(&tokens.refresh).await.expect(503);

    let revoked = json!({"message": "Bad credentials"});
    world.provider.answer(USER, 401, revoked);

    expect_session_ends(&world, &client, &tokens).await;
}

#[tokio::test]
async fn an_expiring_token_is_refreshed_until_github_says_otherwise_in_a_200() {
    let world = github("", true).await;
    let (client, mut tokens) = world.sign_in().await;
    renew(&client, &mut tokens).await;
    let newest = world.provider.latest("access_token");
    assert_eq!(world.provider.last(USER).bearer(), newest);

    let refuse = |error| {
        world
            .provider
            .answer("/token", 200, json!({"error": error}));
    };
    refuse("incorrect_client_credentials");
    client.refresh(&tokens.refresh).await.expect(502);
    refuse("bad_refresh_token");
    expect_session_ends(&world, &client, &tokens).await;
}

#[tokio::test]
async fn a_token_is_revoked_through_the_api() {
    let world = github("revoke_upstream = true", false).await;
    let (provider, path) = (&world.provider, "/api/v3/applications/swapgate/token");
    provider.on(path, |_| response(204, &[], ""));
    let (client, tokens) = world.sign_in().await;

    client.revoke(&tokens.refresh).await.expect(200);

    eventually("GitHub is told", async || provider.calls(path) == 1).await;
    let seen = provider.last(path);
    assert_eq!(seen.method, "DELETE");
    assert!(seen.header("authorization").starts_with("Basic "));
    assert!(seen.body.contains(&provider.latest("access_token")));
}

#[tokio::test]
async fn another_github_server_does_not_inherit_the_sessions() {
    let mut world = github("", true).await;
    let (client, tokens) = world.sign_in().await;
    let other = Server::start(None);

    let moved = GITHUB.replace("{provider}", &other.url);
    world
        .gateway
        .reload(&format!("[upstreams.corp]{moved}"))
        .await;

    expect_session_ends(&world, &client, &tokens).await;
    assert_eq!(other.calls(ANY_PATH), 0);
}
