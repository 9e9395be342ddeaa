//! A script, and where it was written.

use crate::config::{Key, Mistake};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lua {
    pub source: String,
    /// The `lua` or `lua_file` key that gave it.
    pub key: Key,
}

impl Lua {
    /// An error at `line` of the script, counted from 1.
    pub fn mistake(&self, line: Option<usize>, cause: impl Into<String>) -> Mistake {
        Mistake {
            line,
            ..Mistake::error(&self.key, cause)
        }
    }
}
