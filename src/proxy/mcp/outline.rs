//! One pass over a JSON body that proves it has a single reading, and keeps only the members that
//! the decision reads. What a tool is sent costs time, but no memory beyond its keys.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use crate::json::{Object, refuse_marker};

/// A kept value takes many times the bytes of its text, so their number has a bound of its own.
const MAX_KEPT_VALUES: usize = 100_000;

/// What to keep of a value. The items of an array each have the array's shape.
#[derive(Clone, Copy)]
pub enum Shape {
    Nothing,
    /// A scalar, or these members of an object.
    Members(&'static [(&'static str, Shape)]),
    /// All of it, since any of its keys may be read.
    Everything,
}

impl Shape {
    pub const SCALAR: Self = Self::Members(&[]);
}

/// Reads `text`, refusing a duplicate key at any depth, and a key that differs only by case from
/// one that is kept: Go, for one, takes `Name` for `name`. `serde_json` bounds the depth.
pub fn read(text: &str, shape: Shape) -> serde_json::Result<Value> {
    let mut json = serde_json::Deserializer::from_str(text);
    let state = &mut State {
        keys: Vec::with_capacity(32),
        kept: 0,
    };
    let outline = Reader { shape, state }.deserialize(&mut json)?;
    json.end()?;
    Ok(outline)
}

struct State<'de> {
    /// The keys of the objects that are open, outermost first.
    keys: Vec<Cow<'de, str>>,
    kept: usize,
}

struct Reader<'a, 'de> {
    shape: Shape,
    state: &'a mut State<'de>,
}

#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> Reader<'_, 'de> {
    fn inner(&mut self, shape: Shape) -> Reader<'_, 'de> {
        let state = &mut *self.state;
        Reader { shape, state }
    }

    fn keep<E: Error>(self, value: impl Into<Value>) -> Result<Value, E> {
        if matches!(self.shape, Shape::Nothing) {
            return Ok(Value::Null);
        }
        self.state.kept += 1;
        if self.state.kept > MAX_KEPT_VALUES {
            return Err(E::custom(format!("more than {MAX_KEPT_VALUES} values")));
        }
        Ok(value.into())
    }

    fn shape_of<E: Error>(&self, key: &str) -> Result<Shape, E> {
        let Shape::Members(members) = self.shape else {
            return Ok(self.shape);
        };
        match members.iter().find(|(name, _)| reads_as(key, name)) {
            Some((name, shape)) if *name == key => Ok(*shape),
            Some((name, _)) => Err(E::custom(format!("a key that could be taken for `{name}`"))),
            None => Ok(Shape::Nothing),
        }
    }

    /// Ends the object whose keys begin at `first`.
    fn close<E: Error>(&mut self, first: usize) -> Result<(), E> {
        let keys = self.state.keys.get_mut(first..).unwrap_or_default();
        if matches!(self.shape, Shape::Everything) {
            for key in &mut *keys {
                *key = folded(key).collect();
            }
        }
        // By length first, which mostly spares reading the keys.
        keys.sort_unstable_by(|left, right| (left.len(), left).cmp(&(right.len(), right)));
        if !keys.is_sorted_by(|left, right| left != right) {
            return Err(E::custom("duplicate key"));
        }
        self.state.keys.truncate(first);
        Ok(())
    }
}

fn reads_as(key: &str, name: &str) -> bool {
    if key.bytes().all(|byte| byte.is_ascii_graphic()) {
        key.eq_ignore_ascii_case(name)
    } else {
        folded(key).eq(folded(name))
    }
}

/// `key` as the loosest parser sees it: up to a NUL, and with `ſ` for `s` and the Kelvin sign for `k`.
fn folded(key: &str) -> impl Iterator<Item = char> {
    key.chars()
        .take_while(|&letter| letter != '\0')
        .filter_map(|letter| letter.to_lowercase().next())
        .flat_map(char::to_uppercase)
}

impl<'de> DeserializeSeed<'de> for Reader<'_, 'de> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<Value, D::Error> {
        json.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Reader<'_, 'de> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Value, A::Error> {
        let first = self.state.keys.len();
        let mut object = Object::new();
        while let Some(Key(key)) = entries.next_key()? {
            refuse_marker(&key)?;
            let shape = self.shape_of(&key)?;
            let value = entries.next_value_seed(self.inner(shape))?;
            if !matches!(shape, Shape::Nothing) {
                object.insert(key.as_ref().to_owned(), value);
            }
            self.state.keys.push(key);
        }
        self.close(first)?;
        self.keep(object)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Value, A::Error> {
        let shape = self.shape;
        let mut array = Vec::new();
        while let Some(item) = items.next_element_seed(self.inner(shape))? {
            if !matches!(shape, Shape::Nothing) {
                array.push(item);
            }
        }
        self.keep(Value::Array(array))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Value, E> {
        self.keep(text)
    }

    fn visit_bool<E: Error>(self, flag: bool) -> Result<Value, E> {
        self.keep(flag)
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Value, E> {
        self.keep(number)
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Value, E> {
        self.keep(number)
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Value, E> {
        self.keep(number)
    }

    fn visit_unit<E: Error>(self) -> Result<Value, E> {
        self.keep(Value::Null)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;
    use crate::json::parse_unambiguous;

    const SHAPE: Shape = Shape::Members(&[("task", Shape::SCALAR), ("all", Shape::Everything)]);

    fn error_of(text: &str) -> String {
        read(text, SHAPE).unwrap_err().to_string()
    }

    #[test]
    fn keeps_only_what_the_shape_names() {
        let text = r#"[{"t\u0061sk":"\u0078","other":{"task":1},"all":{"a":[1,{"b":null}]}},7]"#;
        let expected = json!([{"task": "x", "all": {"a": [1, {"b": null}]}}, 7]);
        assert_eq!(read(text, SHAPE).unwrap(), expected);
    }

    #[test]
    fn refuses_a_key_that_a_loose_parser_takes_for_a_kept_one() {
        for key in ["Task", "TASK", "ta\u{17f}k", "tas\u{212a}", r"task\u0000x"] {
            let error = error_of(&format!(r#"{{"{key}":1}}"#));
            assert!(error.contains("taken for `task`"), "{key}: {error}");
        }
    }

    #[test]
    fn keys_may_differ_only_by_case_where_nothing_reads_them() {
        assert!(read(r#"{"other":{"path":1,"Path":2}}"#, SHAPE).is_ok());
        assert!(error_of(r#"{"all":[{"path":1,"Path":2}]}"#).contains("duplicate key"));
    }

    #[test]
    fn refuses_text_after_the_value_and_endless_nesting() {
        assert!(error_of("{}{}").contains("trailing"));
        assert!(error_of(&"[".repeat(100_000)).contains("recursion"));
    }

    #[test]
    fn bounds_the_values_that_it_keeps_and_not_those_that_it_skips() {
        let many = vec!["0"; MAX_KEPT_VALUES].join(",");
        assert!(read(&format!(r#"{{"other":[{many}]}}"#), SHAPE).is_ok());
        assert!(error_of(&format!(r#"{{"all":[{many}]}}"#)).contains("more than"));
    }

    fn json_text() -> impl Strategy<Value = String> {
        use prop::collection::vec;
        let key = || prop::sample::select(vec!["a", r"\u0061", "b", "c", "task", "all"]);
        "null|true|[1-9]|\"x\"".prop_recursive(4, 32, 3, move |value| {
            let member =
                (key(), value.clone()).prop_map(|(key, value)| format!("\"{key}\":{value}"));
            prop_oneof![
                vec(value, 0..3).prop_map(|items| format!("[{}]", items.join(","))),
                vec(member, 0..4).prop_map(|members| format!("{{{}}}", members.join(","))),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn agrees_with_a_reader_that_keeps_everything(text in json_text()) {
            let whole = parse_unambiguous(text.as_bytes()).ok();
            prop_assert_eq!(read(&text, SHAPE).is_ok(), whole.is_some());
            prop_assert_eq!(read(&text, Shape::Everything).ok(), whole);
        }
    }
}
