use percent_encoding::percent_decode_str;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use url::Url;

use super::*;

#[test]
fn a_path_has_one_normal_form() {
    for (raw, normal) in [
        ("/", "/"),
        ("/a/b/", "/a/b/"),
        ("/.well-known/x", "/.well-known/x"),
        ("/a/./b/../c", "/a/c"),
        ("/a/%2e%2E/b", "/b"),
        ("/a/b/..", "/a/"),
        ("/../../a", "/a"),
        ("/%61%7e%2d", "/a~-"),
        ("/caf%c3%a9", "/caf%C3%A9"),
        ("/café", "/caf%C3%A9"),
        ("/group%2fproject", "/group%2Fproject"),
        ("/a//b;v=1", "/a//b;v=1"),
        ("/%252e%252e/a", "/%252e%252e/a"),
    ] {
        assert_eq!(Path::normalise(raw).unwrap().as_str(), normal, "{raw}");
    }
}

#[test]
fn a_path_that_is_broken_or_hides_a_climb_is_refused() {
    let too_long = "/a".repeat(MAX_LENGTH);
    for raw in [
        "",
        "*",
        "/a%",
        "/a%zz",
        "/a%00",
        "/a/..%2Fb",
        "/a/%2e%2e%5cb",
        "/a\\..\\b",
        "/a/..;x/b",
        "/a/..%3B/b",
        "/a/.;/b",
        &too_long,
    ] {
        let refusal = Path::normalise(raw).unwrap_err();
        assert_eq!(refusal.code, Code::InvalidRequest, "{raw}");
    }
}

#[test]
fn a_base_is_taken_off_by_whole_segments() {
    let under_base = |raw| {
        let path = Path::normalise(raw).unwrap();
        path.under("/base").map(|path| path.as_str().to_owned())
    };
    assert_eq!(under_base("/base/a").unwrap(), "/a");
    assert_eq!(under_base("/base").unwrap(), "/");
    assert_eq!(under_base("/basement"), None);
    assert_eq!(under_base("/base/../a"), None);
}

fn assert_settled(raw: &str) {
    let Ok(path) = Path::normalise(raw) else {
        return;
    };
    let normal = path.as_str();
    assert!(
        Path::normalise(normal)
            .unwrap()
            .readings()
            .eq(path.readings())
    );
    assert_eq!(normal.parse::<http::Uri>().unwrap().path(), normal);
    let parsed = Url::parse(&format!("http://backend{normal}")).unwrap();
    assert_eq!(parsed.path(), normal.replace('\\', "/"));

    let decoded = percent_decode_str(normal).decode_utf8_lossy();
    let mut names = decoded
        .split(['/', '\\'])
        .filter_map(|it| it.split(';').next());
    assert!(!names.any(is_dot_segment) && !decoded.contains('\0'));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_parser_changes_a_normal_path_or_finds_a_climb_in_it(
        raw in r"/([/.]|\.\.|[a;\\?# é]|%(2[eEfF5]|5[cC]|3B|00|61|)){0,10}",
    ) {
        assert_settled(&raw);
    }
}
