use super::*;

pub fn backend_of(prefix: &str, url: &str, strip_prefix: bool) -> Backend {
    let public_url = "https://gate.example/base".parse().unwrap();
    Backend::new(&public_url, &url.parse().unwrap(), prefix, strip_prefix)
}

#[test]
fn the_prefix_is_kept_stripped_or_replaced() {
    for (url, strip, path, target) in [
        ("http://b", false, "/api/x", "/api/x?q=%2f"),
        ("http://b", true, "/api/x", "/x?q=%2f"),
        ("http://b", true, "/api", "/?q=%2f"),
        ("http://b/v2", false, "/api/x", "/v2/x?q=%2f"),
        ("http://b/v2", false, "/api", "/v2?q=%2f"),
        ("http://b/v2/", false, "/api", "/v2/?q=%2f"),
        ("http://b/v2/", false, "/api/x", "/v2/x?q=%2f"),
    ] {
        let asked = format!("/base{path}?q=%2f").parse().unwrap();
        assert_eq!(
            backend_of("/api", url, strip).target(path, &asked).unwrap(),
            target
        );
    }
}

#[test]
fn only_a_location_at_the_backend_is_mapped_back() {
    let backend = backend_of("/api", "http://b:3000/v2", false);
    for (location, public) in [
        (
            "http://b:3000/v2/x?a=1#f",
            Some("https://gate.example/base/api/x?a=1#f"),
        ),
        ("/v2", Some("/base/api")),
        ("/v22", Some("/base/v22")),
        ("http://b:3001/v2/x", None),
        ("//elsewhere.example/v2", None),
        ("sibling", None),
    ] {
        assert_eq!(
            backend.public_location(location).as_deref(),
            public,
            "{location}"
        );
    }
}

#[test]
fn a_mapped_location_never_becomes_another_host() {
    let public_url = "https://gate.example".parse().unwrap();
    let backend = Backend::new(&public_url, &"http://b/v2".parse().unwrap(), "", false);
    let location = backend.public_location("/v2//elsewhere.example").unwrap();
    assert_eq!(location, "https://gate.example//elsewhere.example");
}
