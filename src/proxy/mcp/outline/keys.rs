//! The keys of the objects that are being read, and when two of them count as one.

use std::borrow::Cow;

use serde::Deserialize;
use serde::de::{Error, MapAccess};

use crate::json::refuse_marker;

/// Up to this many, comparing every pair is quicker than sorting.
const FEW: usize = 8;

/// The keys of the objects that are open, outermost first.
pub struct OpenKeys<'de>(Vec<Cow<'de, str>>);

#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl Default for OpenKeys<'_> {
    fn default() -> Self {
        Self(Vec::with_capacity(2 * FEW))
    }
}

impl<'de> OpenKeys<'de> {
    /// Begins an object. `close` takes what this returns.
    pub fn open(&self) -> usize {
        self.0.len()
    }

    pub fn add(&mut self, key: Cow<'de, str>) {
        self.0.push(key);
    }

    pub fn close<E: Error>(&mut self, first: usize) -> Result<(), E> {
        if has_duplicate(self.0.get_mut(first..).unwrap_or_default()) {
            return Err(E::custom("duplicate key"));
        }
        self.0.truncate(first);
        Ok(())
    }
}

pub fn next<'de, A: MapAccess<'de>>(entries: &mut A) -> Result<Option<Cow<'de, str>>, A::Error> {
    let Some(Key(key)) = entries.next_key()? else {
        return Ok(None);
    };
    refuse_marker(&key)?;
    Ok(Some(key))
}

pub fn reads_as(key: &str, name: &str) -> bool {
    if key.bytes().all(|byte| byte.is_ascii_graphic()) {
        key.eq_ignore_ascii_case(name)
    } else {
        folded(key).eq(folded(name))
    }
}

/// `key` as the loosest parser sees it: up to a NUL, and with `ſ` for `s` and the Kelvin sign for `k`.
pub fn folded(key: &str) -> impl Iterator<Item = char> {
    key.chars()
        .take_while(|&letter| letter != '\0')
        .filter_map(|letter| letter.to_lowercase().next())
        .flat_map(char::to_uppercase)
}

fn has_duplicate(keys: &mut [Cow<'_, str>]) -> bool {
    if keys.len() <= FEW {
        return (1..keys.len()).any(|at| keys[..at].contains(&keys[at]));
    }
    keys.sort_unstable();
    !keys.is_sorted_by(|left, right| left != right)
}
