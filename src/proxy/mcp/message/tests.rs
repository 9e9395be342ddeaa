use http::{HeaderName, HeaderValue};
use serde_json::json;

use super::*;

fn read(body: &str) -> Result<Messages, Refusal> {
    Messages::read(&HeaderMap::new(), body.as_bytes(), false)
}

fn intent(method: &str, params: &Value) -> Intent {
    let body = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
    read(&body.to_string()).unwrap().each.remove(0).intent
}

fn uses(kind: Kind, names: &[&str]) -> Intent {
    Intent::Use(kind, names.iter().map(ToString::to_string).collect())
}

#[test]
fn each_method_is_judged_by_what_it_names() {
    let both = json!({"name": "n", "uri": "u"});
    assert_eq!(intent("tools/call", &both), uses(Kind::Tool, &["n"]));
    assert_eq!(intent("prompts/get", &both), uses(Kind::Prompt, &["n"]));
    for method in [
        "resources/read",
        "resources/subscribe",
        "resources/unsubscribe",
    ] {
        assert_eq!(intent(method, &both), uses(Kind::Resource, &["u"]));
    }
    for (reference, expected) in [
        ("ref/prompt", uses(Kind::Prompt, &["n"])),
        ("ref/resource", uses(Kind::Resource, &["u"])),
    ] {
        let params = json!({"ref": {"type": reference, "name": "n", "uri": "u"}});
        assert_eq!(intent("completion/complete", &params), expected);
    }
    let listen = json!({"notifications": {"resourceSubscriptions": ["a", "b"]}});
    let expected = uses(Kind::Resource, &["a", "b"]);
    assert_eq!(intent("subscriptions/listen", &listen), expected);
    assert_eq!(intent("tools/list", &both), Intent::List);
    let housekeeping = "initialize server/discover ping notifications/cancelled logging/setLevel \
        tasks/get tasks/result tasks/update tasks/cancel tasks/list";
    for method in housekeeping.split(' ') {
        assert_eq!(intent(method, &both), Intent::Housekeeping, "{method}");
    }
    assert_eq!(intent("tools/run", &both), Intent::Unknown);
}

#[test]
fn a_name_is_judged_after_unescaping() {
    let body = r#"{"m\u0065thod":"tools\/call","params":{"name":"dele\u0074e"}}"#;
    assert_eq!(read(body).unwrap().each[0].tool(), Some("delete"));
}

#[test]
fn a_response_is_housekeeping_unless_it_also_has_a_method() {
    let response = read(r#"{"jsonrpc":"2.0","id":1,"result":{}}"#).unwrap();
    assert_eq!(response.each[0].intent, Intent::Housekeeping);
    let both = r#"{"jsonrpc":"2.0","result":{},"method":"tools/call","params":{"name":"x"}}"#;
    assert_eq!(read(both).unwrap().each[0].tool(), Some("x"));
}

#[test]
fn refuses_what_has_no_certain_reading() {
    let too_many = format!("[{}]", [r#"{"method":"ping"}"#; MAX_BATCH + 1].join(","));
    for body in [
        "",
        "[]",
        "{}",
        "7",
        "\u{feff}{\"method\":\"ping\"}",
        r#"[[{"method":"ping"}]]"#,
        r#"{"method":"ping","method":"tools/call"}"#,
        r#"{"method":"ping","Method":"tools/call"}"#,
        r#"{"method":["tools/call"],"jsonrpc":"2.0"}"#,
        r#"{"method":"ping","id":{}}"#,
        r#"{"method":"tools/call"}"#,
        r#"{"method":"Tools/Call","params":{"name":"delete"}}"#,
        r#"{"method":"tools/call","params":["delete"]}"#,
        r#"{"method":"tools/call","params":{"name":["delete"]}}"#,
        r#"{"method":"tools/call","params":{"name":"a","NAME":"delete"}}"#,
        r#"{"method":"tools/call","params":{"name":"a"},"paramſ":{"name":"delete"}}"#,
        r#"{"method":"tools/call","params":{"name":"delete\u0000"}}"#,
        r#"{"method":"tools/call","params":{"name":" delete"}}"#,
        r#"{"method":"resources/read","params":{"uri":"file:///a/.\t./b"}}"#,
        r#"{"method":"completion/complete","params":{"ref":{"name":"a"}}}"#,
        r#"{"method":"subscriptions/listen","params":[{"resourceSubscriptions":["a"]}]}"#,
        r#"{"method":"subscriptions/listen","params":{"notifications":{"resourceSubscriptions":"a"}}}"#,
        &too_many,
    ] {
        let code = read(body).err().map(|refusal| refusal.code);
        assert_eq!(code, Some(Code::InvalidRequest), "{body}");
    }
}

#[test]
fn takes_only_plain_utf8() {
    let is_read = |name, value| {
        let header = (
            HeaderName::from_static(name),
            HeaderValue::from_static(value),
        );
        Messages::read(
            &HeaderMap::from_iter([header]),
            br#"{"method":"ping"}"#,
            false,
        )
        .is_ok()
    };
    assert!(is_read(
        "content-type",
        "application/json; Charset=\"UTF-8\""
    ));
    assert!(is_read("content-encoding", "identity"));
    assert!(!is_read("content-encoding", "gzip"));
    assert!(!is_read("content-type", "application/json; charset=utf-7"));
    assert!(!is_read(
        "content-type",
        "application/json;charset=utf-8;charset=utf-16"
    ));
}

#[test]
fn messages_are_found_beside_the_transport_and_other_bodies_are_left_alone() {
    let found = |body: &[u8]| Messages::find(&HeaderMap::new(), body, false).map(|m| m.each.len());
    assert_eq!(found(br#" [{"method":"ping"}]"#).unwrap(), 1);
    assert_eq!(found(br#"{"title":"a note"}"#).unwrap(), 0);
    assert_eq!(found(b"\x89PNG{").unwrap(), 0);
    assert!(found(b"\xff\xfe{\0}\0").is_err());
    assert!(found(br#"/**/{"method":"ping"}"#).is_err());
}
