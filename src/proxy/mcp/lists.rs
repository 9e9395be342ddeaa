//! Taking out of list results what a person may not see. All that stays keeps its order and its text.
//!
//! A list is known by its shape, not by its request: a resumed stream answers requests that this
//! replica never saw. A resource that was read keeps its contents, and only becomes private.

use std::fmt;
use std::sync::LazyLock;

use memchr::memmem::Finder;
use serde::de::{Deserialize, Deserializer, Error as _, MapAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Error, Result, Value};

use crate::policy::Kind;

/// The member of a result that holds a list, the kind of its items, and the member that names one.
const LISTS: [(&str, Kind, &str); 4] = [
    ("tools", Kind::Tool, "name"),
    ("prompts", Kind::Prompt, "name"),
    ("resources", Kind::Resource, "uri"),
    ("resourceTemplates", Kind::Resource, "uriTemplate"),
];

type Sees<'a> = &'a dyn Fn(Kind, &str) -> bool;

/// A quick look, which spares most replies the parser.
pub fn may_be_in(sent: &[u8]) -> bool {
    static WORDS: LazyLock<([Finder; 4], [Finder; 3])> = LazyLock::new(|| {
        let quoted = |word: &str| Finder::new(&format!("\"{word}\"")).into_owned();
        let lists = LISTS.map(|(key, ..)| quoted(key));
        (lists, ["cacheScope", "public", "contents"].map(quoted))
    });
    let (lists, public_resource) = &*WORDS;
    let is_there = |word: &Finder| word.find(sent).is_some();
    lists.iter().any(is_there) || public_resource.iter().all(is_there)
}

/// The message or batch with its lists filtered, or `None` if nothing in it needs a change.
pub fn filter(json: &[u8], sees: Sees<'_>) -> Result<Option<String>> {
    let json = str::from_utf8(json).map_err(Error::custom)?;
    if !json.trim_start().starts_with('[') {
        return filter_message(json, sees);
    }
    let mut changed = false;
    let mut messages = Vec::new();
    for message in serde_json::from_str::<Vec<&RawValue>>(json)? {
        let filtered = filter_message(message.get(), sees)?;
        changed |= filtered.is_some();
        messages.push(filtered.unwrap_or_else(|| message.get().into()));
    }
    Ok(changed.then(|| format!("[{}]", messages.join(","))))
}

fn filter_message(json: &str, sees: Sees<'_>) -> Result<Option<String>> {
    Members::of(json)?.rewrite(|key, value| {
        if key.eq_ignore_ascii_case("result") && value != "null" {
            filter_result(value, sees)
        } else {
            Ok(None)
        }
    })
}

fn filter_result(json: &str, sees: Sees<'_>) -> Result<Option<String>> {
    let list_under = |key: &str| LISTS.iter().find(|list| key.eq_ignore_ascii_case(list.0));
    let result = Members::of(json)?;
    let keys = || result.0.iter().map(|(key, _)| key);
    let is_tool_output = keys().any(|key| key == "content");
    if is_tool_output || !keys().any(|key| key == "contents" || list_under(key).is_some()) {
        return Ok(None);
    }
    result.rewrite(|key, value| match list_under(key) {
        Some(&(_, kind, name_key)) if value != "null" => {
            filter_items(value, name_key, |name| sees(kind, name)).map(Some)
        }
        // No shared cache may give another what policy let this person have.
        _ => Ok((key == "cacheScope").then(|| r#""private""#.into())),
    })
}

fn filter_items(json: &str, name_key: &str, sees: impl Fn(&str) -> bool) -> Result<String> {
    let mut kept = Vec::new();
    for item in serde_json::from_str::<Vec<&RawValue>>(json)? {
        let Members(mut members) = Members::of(item.get())?;
        members.retain(|(key, _)| key.eq_ignore_ascii_case(name_key));
        let [(_, name)] = members[..] else {
            return Err(Error::custom("an item without exactly one name"));
        };
        if sees(&serde_json::from_str::<String>(name.get())?) {
            kept.push(item.get());
        }
    }
    Ok(format!("[{}]", kept.join(",")))
}

/// An object's members in their order, duplicates too, with the values as they were written.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Members<'a> {
    fn of(json: &'a str) -> Result<Self> {
        serde_json::from_str(json)
    }

    /// The object with the values that `replace` gives, or `None` if it gives none.
    fn rewrite(
        &self,
        replace: impl Fn(&str, &str) -> Result<Option<String>>,
    ) -> Result<Option<String>> {
        let replaced = self.0.iter().map(|(key, value)| replace(key, value.get()));
        let replaced = replaced.collect::<Result<Vec<_>>>()?;
        if replaced.iter().all(Option::is_none) {
            return Ok(None);
        }
        let members = self.0.iter().zip(replaced).map(|((key, old), new)| {
            let value = new.as_deref().unwrap_or(old.get());
            format!("{}:{value}", Value::from(key.as_str()))
        });
        Ok(Some(format!(
            "{{{}}}",
            members.collect::<Vec<_>>().join(",")
        )))
    }
}

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(json: D) -> std::result::Result<Self, D::Error> {
        json.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(
        mut self,
        mut entries: A,
    ) -> std::result::Result<Self, A::Error> {
        while let Some(member) = entries.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    fn without_secrets(json: &str) -> Result<Option<String>> {
        filter(json.as_bytes(), &|_, name| !name.starts_with('s'))
    }

    #[test]
    fn order_cursors_and_numbers_stay_and_the_cache_scope_becomes_private() {
        let sent = r#"{"result":{"z":1.10,"tools":[{"name":"b","n":1e400},{"name":"\u0073"},{"name":"a"}],"nextCursor":"c","cacheScope":"public"},"id":12345678901234567890123}"#;
        let expected = sent
            .replace(r#"{"name":"\u0073"},"#, "")
            .replace("public", "private");
        assert_eq!(without_secrets(sent).unwrap().unwrap(), expected);
    }

    #[test]
    fn what_is_no_list_is_left_alone() {
        for message in [
            r#"{"result":{"content":[],"tools":[{"name":"s"}]}}"#,
            r#"{"result":{"capabilities":{"tools":{}},"cacheScope":"public"}}"#,
            r#"[{"method":"sampling/createMessage","params":{"tools":[{"name":"s"}]}}]"#,
            r#"{"result":null,"error":{"code":1}}"#,
            r#"{"result":{"tools":null}}"#,
        ] {
            assert_eq!(without_secrets(message).unwrap(), None, "{message}");
        }
    }

    #[test]
    fn a_repeated_list_is_filtered_each_time() {
        let sent = r#"{"result":{"tools":[{"name":"s"}],"Tools":[{"name":"s"}]},"result":{"tools":[{"name":"s"}]}}"#;
        let filtered = without_secrets(sent).unwrap().unwrap();
        assert_eq!(filtered, sent.replace(r#"{"name":"s"}"#, ""));
    }

    #[test]
    fn a_list_that_cannot_be_judged_is_an_error() {
        for message in [
            r#"{"result":{"tools":[{"name":"s"}"#,
            r#"{"result":[{"name":"s"}]}"#,
            r#"{"result":{"tools":{"s":{}}}}"#,
            r#"{"result":{"tools":["s"]}}"#,
            r#"{"result":{"tools":[{"title":"s"}]}}"#,
            r#"{"result":{"tools":[{"name":"a","name":"s"}]}}"#,
            r#"{"result":{"resources":[{"uri":7}]}}"#,
        ] {
            assert!(without_secrets(message).is_err(), "{message}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn exactly_the_visible_items_stay(
            names in prop::collection::vec("[sa]\\PC{0,4}", 0..6),
            (list, kind, name_key) in prop::sample::select(&LISTS[..]),
        ) {
            let reply = |names: Vec<&String>| {
                let items: Vec<_> = names.iter().map(|name| json!({name_key: name, "x": "s"})).collect();
                json!([{"id": 0, "result": {}}, {"id": 1, "result": {list: items}}])
            };
            let sent = format!("{:#}", reply(names.iter().collect()));
            prop_assert!(may_be_in(sent.as_bytes()));
            let sees = |asked: Kind, name: &str| asked == kind && name.starts_with('a');
            let filtered: Value = filter(sent.as_bytes(), &sees).unwrap().unwrap().parse().unwrap();
            prop_assert_eq!(filtered, reply(names.iter().filter(|name| name.starts_with('a')).collect()));
        }
    }
}
