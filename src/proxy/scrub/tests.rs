use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::*;

const IDENTITY_HEADERS: &[&str] = &[
    "Authorization",
    "X-Forwarded-User",
    "X-Forwarded-Email",
    "X-Forwarded-Preferred-Username",
    "X-Forwarded-Groups",
    "X-Forwarded-For",
    "X-Forwarded-Proto",
    "X-Forwarded-Host",
    "X-Request-Id",
    "Forwarded",
    "X-Real-Ip",
    "X-Auth-Request-User",
    "X-Auth-Request-Anything",
    "X-Tenant-Id",
];

fn headers(lines: &[(&str, &str)]) -> HeaderMap {
    let parse = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
    lines.iter().map(parse).collect()
}

/// An identity header with any case for each letter, and any sign for each dash.
fn spelling() -> impl Strategy<Value = String> {
    select(IDENTITY_HEADERS).prop_flat_map(|name| {
        let choices = |c: char| match c {
            '-' => select("-_.~+*!|".chars().collect::<Vec<_>>()),
            _ => select(vec![c.to_ascii_lowercase(), c.to_ascii_uppercase()]),
        };
        name.chars()
            .map(choices)
            .collect::<Vec<_>>()
            .prop_map(String::from_iter)
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_spelling_of_an_identity_header_gets_through(
        forged in prop::collection::vec(spelling(), 1..8),
        is_trusted: bool,
    ) {
        let innocent = [("accept", "*/*"), ("x-tenant", "kept"), ("x-request-ids", "kept")];
        let forged = forged.iter().map(|name| (name.as_str(), "forged"));
        let mut sent = headers(&forged.chain(innocent).collect::<Vec<_>>());
        Reserved::with(["X-Tenant_Id"]).remove_from(&mut sent, is_trusted);
        prop_assert_eq!(sent, headers(&innocent));
    }
}

#[test]
fn only_a_trusted_proxy_may_add_other_forwarded_headers() {
    for is_trusted in [true, false] {
        let mut sent = headers(&[("x-forwarded-port", "443")]);
        Reserved::with([]).remove_from(&mut sent, is_trusted);
        assert_eq!(sent.contains_key("x-forwarded-port"), is_trusted);
    }
}

#[test]
fn hop_by_hop_headers_go_with_those_that_connection_names() {
    let mut sent = headers(&[
        ("connection", "keep-alive, X-One"),
        ("connection", " x-two ,, not a name"),
        ("keep-alive", "timeout=5"),
        ("proxy-authorization", "Basic YTpi"),
        ("x-one", "1"),
        ("x-two", "2"),
        ("x-three", "3"),
    ]);
    remove_hop_by_hop(&mut sent);
    assert_eq!(sent, headers(&[("x-three", "3")]));
}

#[test]
fn the_gateways_cookies_are_kept_from_a_backend_and_the_rest_are_joined() {
    let mut sent = headers(&[
        ("cookie", "a=1; __Host-swapgate_session=s"),
        ("cookie", "swapgate_session=s;b=swapgate_session"),
    ]);
    Reserved::with([]).remove_from(&mut sent, false);
    assert_eq!(sent, headers(&[("cookie", "a=1; b=swapgate_session")]));

    let mut sent = headers(&[("cookie", "swapgate_session=s")]);
    Reserved::with([]).remove_from(&mut sent, false);
    assert!(sent.is_empty());
}

#[test]
fn a_backend_cannot_set_the_gateways_cookies() {
    let others = [("set-cookie", "a=1; Path=/"), ("set-cookie", "b=2")];
    for own in [
        "swapgate_session=x",
        "__Host-swapgate_session =x; Secure",
        "= swapgate_session=x",
    ] {
        let mut sent = headers(&[others[0], ("set-cookie", own), others[1]]);
        remove_own_set_cookies(&mut sent);
        assert_eq!(sent, headers(&others), "{own}");
    }
}
