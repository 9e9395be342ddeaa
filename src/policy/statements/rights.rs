//! Permissions as a short list: entries merged, and those that another covers left out.

use std::collections::BTreeMap;

use serde::Serialize;

use super::action::Actions;
use super::index::Entry;
use crate::config::Effect;

#[derive(Clone, Copy, Debug)]
pub struct Right<'a> {
    /// The first of the entries that were merged.
    pub(super) entry: &'a Entry,
    pub(super) actions: Actions,
}

/// It compares all pairs, so it is not for each request.
pub(super) fn reduce<'a>(entries: impl Iterator<Item = &'a Entry>) -> Vec<Right<'a>> {
    let mut merged = BTreeMap::new();
    for entry in entries {
        let key = (entry.effect == Effect::Deny, entry.kind, &entry.pattern);
        let right = merged.entry(key).or_insert(Right {
            entry,
            actions: entry.actions,
        });
        right.actions = right.actions | entry.actions;
    }
    let mut kept: Vec<Right<'_>> = Vec::new();
    for right in merged.into_values() {
        if !kept.iter().any(|wider| wider.covers(&right)) {
            kept.retain(|narrower| !right.covers(narrower));
            kept.push(right);
        }
    }
    kept
}

impl<'a> Right<'a> {
    pub fn effect(&self) -> Effect {
        self.entry.effect
    }

    pub fn actions(&self) -> Vec<&'static str> {
        self.actions.names()
    }

    /// As written, with the variables filled in.
    pub fn resource(&self) -> &'a str {
        &self.entry.resource
    }

    fn covers(&self, other: &Self) -> bool {
        (self.entry.effect, self.entry.kind) == (other.entry.effect, other.entry.kind)
            && self.actions.includes(other.actions)
            && self.entry.pattern.covers(&other.entry.pattern)
    }
}

/// A right as people and programs are shown it.
#[derive(Debug, Serialize)]
pub struct Permission {
    pub effect: &'static str,
    pub actions: Vec<&'static str>,
    pub resource: String,
}

impl Permission {
    pub fn of(right: &Right<'_>) -> Self {
        Self {
            effect: right.effect().as_str(),
            actions: right.actions(),
            resource: right.resource().into(),
        }
    }
}
