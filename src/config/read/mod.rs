//! From TOML to typed settings. A mistake is noted and reading goes on, so that all are found.

mod collections;
mod fields;
mod layers;
mod node;
mod scalars;
mod units;
mod variables;

pub use fields::{Fields, Table, empty_table};
pub use layers::{apply_overrides, apply_presets};
pub use node::Node;
pub use variables::Variables;

use super::shape::Shape;
use super::{Key, Mistake};

pub trait Setting: Sized {
    /// `None` only after a mistake was noted.
    fn read(node: &Node, key: &Key, reader: &mut Reader<'_>) -> Option<Self>;

    fn shape() -> Shape;
}

pub struct Reader<'a> {
    pub variables: Variables<'a>,
    pub mistakes: Vec<Mistake>,
}

impl<'a> Reader<'a> {
    pub fn new(variables: Variables<'a>) -> Self {
        Self {
            variables,
            mistakes: Vec::new(),
        }
    }

    pub fn read<T: Setting>(&mut self, node: &Node, key: &Key) -> Option<T> {
        T::read(node, key, self)
    }

    /// One of `words`, in any letter case.
    pub fn word<T: Copy>(&mut self, node: &Node, key: &Key, words: &[(&str, T)]) -> Option<T> {
        let text = self.text(node, key)?;
        let found = words
            .iter()
            .find(|(word, _)| word.eq_ignore_ascii_case(text.trim()));
        found.map(|(_, value)| *value).or_else(|| {
            let words: Vec<_> = words.iter().map(|(word, _)| format!("`{word}`")).collect();
            let fix = format!("write one of {}", words.join(", "));
            self.fail(Mistake::error(key, "this is not one of its choices").fix(fix))
        })
    }

    /// A single value as text, with its variables replaced.
    fn text(&mut self, node: &Node, key: &Key) -> Option<String> {
        let mistake = match node {
            Node::Bare(text) | Node::Override(text) => return Some(text.clone()),
            Node::Quoted(text) => match self.variables.replace(text, key) {
                Ok(text) => return Some(text),
                Err(mistake) => mistake,
            },
            Node::List(_) => {
                Mistake::error(key, "this takes one value, not a list").fix("remove the brackets")
            }
            Node::Table(_) => Mistake::error(key, "this takes one value, not a table"),
        };
        self.fail(mistake)
    }

    /// Whether `node` is an empty string, which stands for no value. A variable that happens to
    /// be empty is a mistake instead: it would silently take away a secret or a restriction.
    fn is_blank(&mut self, node: &Node, key: &Key) -> Option<bool> {
        match node {
            Node::Quoted(written) => {
                let is_blank = self.text(node, key)?.trim().is_empty();
                if is_blank && written.contains("${") && !written.contains(":-") {
                    let mistake = Mistake::error(key, format!("`{}` is empty", written.trim()));
                    return self.fail(
                        mistake.fix("give it a value, or write `${NAME:-}` if it may have none"),
                    );
                }
                Some(is_blank)
            }
            Node::Override(text) if text.trim().is_empty() => self.fail(
                Mistake::error(key, "the variable is empty")
                    .fix("give it a value, or unset it; an empty list is `[]`"),
            ),
            Node::Override(_) | Node::Bare(_) | Node::List(_) | Node::Table(_) => Some(false),
        }
    }

    fn fail<T>(&mut self, mistake: Mistake) -> Option<T> {
        self.mistakes.push(mistake);
        None
    }
}
