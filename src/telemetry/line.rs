//! One line of the log, as text or as JSON. Nothing in a field can end the line.

use std::fmt::{self, Write};
use std::time::SystemTime;

use serde_json::Value;
use tracing::Level;
use tracing::field::{Field, Visit};

use super::printable::{is_unprintable, printable};

const LONGEST_MESSAGE: usize = 8192;
const LONGEST_FIELD: usize = 1024;
const USUAL_SIZE: usize = 256;
const USUAL_FIELDS: usize = 8;

#[derive(Clone, Debug)]
pub struct Line {
    pub time: SystemTime,
    pub level: Level,
    pub message: String,
    pub fields: Vec<(&'static str, Value)>,
}

impl Line {
    pub fn new(level: Level, message: &str) -> Self {
        Self {
            time: SystemTime::now(),
            level,
            message: message.to_owned(),
            fields: Vec::with_capacity(USUAL_FIELDS),
        }
    }

    pub fn add_text(&mut self, name: &'static str, value: impl fmt::Display) {
        let text = cut(value.to_string(), LONGEST_FIELD);
        self.fields.push((name, text.into()));
    }

    pub fn add(&mut self, name: &'static str, value: impl Into<Value>) {
        self.fields.push((name, value.into()));
    }

    pub fn to_text(&self) -> String {
        let time = humantime::format_rfc3339_millis(self.time);
        let mut line = String::with_capacity(USUAL_SIZE);
        _ = write!(
            line,
            "{time} {:<5} {}",
            self.level,
            printable(&self.message)
        );
        let needs_quotes = |c: char| matches!(c, ' ' | '"' | '=') || is_unprintable(c);
        for (name, value) in &self.fields {
            line.extend([" ", name, "="]);
            match value {
                Value::String(text) if !text.is_empty() && !text.contains(needs_quotes) => {
                    line.push_str(text);
                }
                other => push_json(&mut line, other),
            }
        }
        line + "\n"
    }

    pub fn to_json(&self) -> String {
        let time = humantime::format_rfc3339_millis(self.time);
        let mut line = String::with_capacity(USUAL_SIZE);
        _ = write!(line, r#"{{"time":"{time}","level":""#);
        line.extend(self.level.as_str().chars().map(|c| c.to_ascii_lowercase()));
        line.push_str(r#"","message":"#);
        push_quoted(&mut line, &self.message);
        for (name, value) in &self.fields {
            line.push(',');
            push_quoted(&mut line, name);
            line.push(':');
            push_json(&mut line, value);
        }
        line + "}\n"
    }
}

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => self.message = cut(format!("{value:?}"), LONGEST_MESSAGE),
            name => self.add_text(name, format_args!("{value:?}")),
        }
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field.name(), value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field.name(), value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field.name(), value);
    }
}

fn cut(mut text: String, longest: usize) -> String {
    if text.len() > longest {
        text.truncate(text.floor_char_boundary(longest));
        text.push('…');
        text.shrink_to_fit();
    }
    text
}

fn push_json(line: &mut String, value: &Value) {
    match value {
        Value::String(text) => push_quoted(line, text),
        other => _ = write!(line, "{other}"),
    }
}

/// As a JSON string. Unlike `serde_json` this escapes all that a terminal would act on.
fn push_quoted(line: &mut String, text: &str) {
    if text
        .bytes()
        .all(|byte| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\')
    {
        return line.extend(["\"", text, "\""]);
    }
    line.push('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => line.extend(['\\', c]),
            '\n' => line.push_str("\\n"),
            _ if is_unprintable(c) => _ = write!(line, "\\u{:04x}", u32::from(c)),
            _ => line.push(c),
        }
    }
    line.push('"');
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_value_cannot_pass_for_another_field() {
        let mut line = Line::new(Level::INFO, "sign_in");
        line.time = SystemTime::UNIX_EPOCH;
        line.add_text("client", "x\" subject=root\n");
        line.add("status", 200);
        assert_eq!(
            line.to_text(),
            "1970-01-01T00:00:00.000Z INFO  sign_in client=\"x\\\" subject=root\\n\" status=200\n"
        );
    }

    #[test]
    fn a_long_value_is_cut() {
        let mut line = Line::new(Level::INFO, "");
        line.add_text("path", "€".repeat(100_000));
        assert!(line.to_json().len() < 2 * LONGEST_FIELD);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_text_stays_on_its_line_and_reads_back(chars in prop::collection::vec(any::<char>(), 0..40)) {
            let text = String::from_iter(chars);
            let mut line = Line::new(Level::WARN, &text);
            line.add_text("name", &text);
            for written in [line.to_text(), line.to_json()] {
                prop_assert!(!written.strip_suffix('\n').unwrap().contains(is_unprintable));
            }
            let read: Value = serde_json::from_str(&line.to_json()).unwrap();
            prop_assert_eq!(&read["name"], &text);
            prop_assert_eq!(&read["message"], &text);
        }
    }
}
