//! Microsoft Entra ID, whose tenants share their keys and can share an issuer.

use jsonwebtoken::Algorithm;

use super::*;

const OURS: &str = "11111111-aaaa-4aaa-8aaa-111111111111";
const THEIRS: &str = "22222222-bbbb-4bbb-8bbb-222222222222";

/// `tenant` is the one in the configured issuer.
fn config(tenant: &str, more: &str) -> String {
    format!("[upstreams.corp]\nprovider = 'entra'\nissuer = '{{provider}}/{tenant}/v2.0'\n{more}")
}

async fn entra(tenant: &str, more: &str) -> World {
    let world = World::start(&config(tenant, more)).await;
    let provider = &world.provider;
    let key = Key::generate_for(Algorithm::RS256);
    let published = patched(key.jwk(), &json!({"alg": null, "x5t": key.kid}));
    provider.answer("/jwks", 200, json!({"keys": [published]}));
    provider.set(|settings| {
        settings.keys = vec![key];
        settings.callback = json!({"iss": null, "session_state": "fe1540c3"});
    });
    let named = if tenant == OURS { OURS } else { "{tenantid}" };
    let issuer = json!({"issuer": format!("{}/{named}/v2.0", provider.url)});
    publish_discovery(provider, &format!("/{tenant}/v2.0{DISCOVERY}"), &issuer).await;
    provider.sign_in_as("ann", &json!({"email_verified": null}));
    comes_from(&world, OURS, &json!({}));
    world
}

fn comes_from(world: &World, tenant: &str, patch: &Value) {
    let usual = json!({"iss": format!("{}/{tenant}/v2.0", world.provider.url), "tid": tenant});
    let claims = patched(usual, patch);
    world.provider.person(|ann| ann.id_token = claims);
}

#[tokio::test]
async fn a_refresh_names_the_scopes_again_and_resource_is_never_sent() {
    let world = entra(OURS, "").await;
    comes_from(&world, OURS, &json!({"roles": ["Reader"]}));
    let resource = world.gateway.public("/api");

    let (client, mut tokens) = world.sign_in_with(&[("resource", &resource)]).await;
    renew(&client, &mut tokens).await;

    let scope = world.provider.last("/token").param("scope");
    assert_eq!(scope.unwrap(), "openid email profile offline_access");
    let requests = world.provider.requests(ANY_PATH);
    assert!(requests.iter().all(|seen| seen.param("resource").is_none()));
    assert_eq!(asked(&world, "prompt"), None);
    assert_eq!(roles(&world, &tokens).await, ["Reader"]);
}

#[tokio::test]
async fn a_shared_issuer_admits_the_listed_tenants_only() {
    let world = entra("Organizations", &format!("tenants = ['{OURS}']")).await;
    attempt(&world).await.code();

    comes_from(&world, THEIRS, &json!({}));
    attempt(&world).await.expect_page(403);

    for tid in [json!(OURS), Value::Null] {
        comes_from(&world, THEIRS, &json!({"tid": tid}));
        attempt(&world).await.expect_page(502);
    }
}

#[tokio::test]
async fn a_single_tenant_refuses_another_though_the_key_is_the_same() {
    let world = entra(OURS, "").await;
    comes_from(&world, THEIRS, &json!({}));

    attempt(&world).await.expect_page(502);
}

#[tokio::test]
async fn taking_a_tenant_off_the_list_stops_its_sessions() {
    let mut world = entra("common", &format!("tenants = ['{OURS}', '{THEIRS}']")).await;
    let (client, tokens) = world.sign_in().await;
    forwarded(&world, &tokens).await;

    let fewer = config("common", &format!("tenants = ['{THEIRS}']"));
    world.gateway.reload(&fewer).await;

    let gateway = &world.gateway;
    gateway.comes_to_refuse("/api/x", &tokens.access).await;
    expect_session_ends(&world, &client, &tokens).await;
}

#[tokio::test]
async fn an_email_admits_nobody_until_it_is_trusted() {
    let admit = "admit = ['*@example.com']";
    attempt(&entra(OURS, admit).await).await.expect_page(403);

    let trusting = entra(OURS, &format!("{admit}\ntrust_email = true")).await;
    attempt(&trusting).await.code();
}

#[tokio::test]
async fn groups_that_were_left_out_are_warned_of() {
    let world = entra(OURS, "").await;
    comes_from(&world, OURS, &json!({"_claim_names": {"groups": "src1"}}));

    world.sign_in().await;

    world.gateway.logged("too many groups").await;
}

#[tokio::test]
async fn a_token_for_another_api_signs_in_without_userinfo() {
    let world = entra(OURS, "").await;
    let refusal = json!({"error": {"code": "InvalidAuthenticationToken"}});
    world.provider.answer("/userinfo", 401, refusal);

    let (client, mut tokens) = world.sign_in().await;
    renew(&client, &mut tokens).await;

    assert_eq!(tokens.claims()["sub"], "ann");
}

#[tokio::test]
async fn a_lapsed_secret_costs_no_session_and_a_policy_that_wants_a_sign_in_does() {
    let world = entra(OURS, "").await;
    let (client, tokens) = world.sign_in().await;

    let lapsed = json!({"error": "invalid_client", "error_codes": [7_000_222]});
    world.provider.answer("/token", 401, lapsed);
    client.refresh(&tokens.refresh).await.expect(502);
    world.gateway.logged("AADSTS7000222").await;

    let policy = json!({"error": "interaction_required", "error_codes": [50076]});
    world.provider.answer("/token", 400, policy);
    expect_session_ends(&world, &client, &tokens).await;
}
