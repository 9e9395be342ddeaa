//! Providers that speak plain OAuth, and not quite as the standard says.

use super::*;

const PLAIN: &str = r#"
provider = "oauth2"
issuer = "<omit>"
authorization_url = "{provider}/authorize"
token_url = "{provider}/token"
userinfo_url = "{provider}/me"
subject_claim = "data.id"
"#;

async fn plain(more: &str) -> World {
    let world = world_with(&format!("{PLAIN}{more}")).await;
    let me = json!({"data": {"id": 42}, "email": "ann@example.com", "email_verified": "True"});
    world.provider.answer("/me", 200, me);
    world
}

#[tokio::test]
async fn a_form_with_odd_members_is_understood() {
    let scopes = "[scopes.read]\nupstream = ['a', 'b']\n[scopes.write]\nupstream = ['c']";
    let world = plain(&format!("admit = ['*@example.com']\n{scopes}")).await;
    let form = "access_token=t0k&token_type=bot&expires_in=900&scope=a%2Cb";
    let text = [("content-type", "text/plain")];
    let provider = &world.provider;
    provider.on("/token", move |_| response(200, &text, form));

    let (_, tokens) = world.sign_in_with(&[("scope", "read write")]).await;

    assert_eq!(provider.last("/token").header("accept"), "application/json");
    assert_eq!(provider.last("/me").bearer(), "t0k");
    assert_eq!(asked(&world, "nonce"), None);
    assert_eq!(tokens.claims()["sub"], "42");
    assert_eq!(tokens.reply["scope"], "read");
    assert!(tokens.reply["expires_in"].as_u64().unwrap() <= 900);
}

#[tokio::test]
async fn an_id_token_that_cannot_be_verified_is_not_read() {
    let world = plain("").await;

    let (_, tokens) = world.sign_in().await;

    assert!(claims_of(&world.provider.latest("id_token"))["name"].is_string());
    assert_eq!(tokens.claims().get("name"), None);
    assert_eq!(roles(&world, &tokens).await, [""; 0]);
}

#[tokio::test]
async fn without_an_id_token_a_refusal_at_userinfo_signs_nobody_in() {
    let world = plain("").await;
    let provider = &world.provider;
    provider.answer("/me", 401, json!({"error": "invalid_token"}));

    attempt(&world).await.expect_page(503);
}

#[tokio::test]
async fn userinfo_that_names_nobody_is_a_fault_and_not_the_persons_end() {
    let world = plain("").await;
    let (client, mut tokens) = world.sign_in().await;

    world.provider.answer("/me", 200, json!({}));
    client.refresh(&tokens.refresh).await.expect(502);

    let me = json!({"data": {"id": 42}});
    world.provider.answer("/me", 200, me);
    renew(&client, &mut tokens).await;
}

#[tokio::test]
async fn a_numeric_subject_agrees_with_its_digits_in_signed_userinfo() {
    let world = world_with("").await;
    let provider = &world.provider;
    provider.person(|ann| ann.id_token = json!({"sub": 7}));
    let signed = provider.key().sign(&json!({"sub": "7", "floor": "3"}));
    let jwt = [("content-type", "application/jwt")];
    provider.on("/userinfo", move |_| response(200, &jwt, signed.clone()));

    let (_, tokens) = world.sign_in().await;

    assert_eq!(tokens.claims()["sub"], "7");
    assert_eq!(tokens.claims()["floor"], "3");
}
