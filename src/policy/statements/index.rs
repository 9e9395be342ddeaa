//! Entries filed by their patterns' segments, so that a decision reads only those that can match.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::action::{Actions, Kind};
use super::policies::{Clause, Policy};
use super::resource::Pattern;
use crate::config::Effect;
use crate::policy::glob::Glob;
use crate::policy::template::Values;

/// A clause with its variables filled in.
#[derive(Debug)]
pub struct Entry {
    pub(super) effect: Effect,
    pub(super) actions: Actions,
    pub(super) kind: Kind,
    pub(super) pattern: Pattern,
    /// For people to read.
    pub(super) resource: String,
    pub(super) policy: Arc<str>,
    pub(super) policy_position: usize,
    pub(super) statement: usize,
}

impl Entry {
    /// An allow that lacks a variable's value gives none.
    pub(super) fn new(policy: &Policy, clause: &Clause, values: &Values<'_>) -> Option<Self> {
        Some(Self {
            effect: clause.effect,
            actions: clause.actions,
            kind: clause.resource.kind,
            pattern: clause.resource.fill(values, clause.effect)?,
            resource: clause.resource.display(values),
            policy: Arc::clone(&policy.id),
            policy_position: policy.position,
            statement: clause.statement,
        })
    }

    pub(super) fn allows_mcp(&self) -> bool {
        self.effect == Effect::Allow && self.actions.meets(Actions::MCP)
    }
}

#[derive(Debug, Default)]
pub(super) struct Index {
    entries: Vec<Entry>,
    allows: BTreeMap<Kind, Node>,
    denies: BTreeMap<Kind, Node>,
}

#[derive(Debug, Default)]
struct Node {
    literals: HashMap<String, Node>,
    /// By their heads, so that a segment is tried only against those that start as it does.
    globs: BTreeMap<String, BTreeMap<Glob, Node>>,
    head_lengths: BTreeSet<usize>,
    /// Positions of the entries whose patterns end here, and of those that go on with `**`.
    closed: Vec<usize>,
    open: Vec<usize>,
}

impl Index {
    pub fn insert(&mut self, entry: Entry) {
        let position = self.entries.len();
        if entry.effect == Effect::Allow {
            self.allows
                .entry(entry.kind)
                .or_default()
                .insert(&entry.pattern, position);
        } else {
            let root = self.denies.entry(entry.kind).or_default();
            let loosened = entry.pattern.clone().loosened(entry.kind);
            root.insert(&entry.pattern, position);
            if loosened != entry.pattern {
                root.insert(&loosened, position);
            }
        }
        self.entries.push(entry);
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// An entry that matches `segments` and that `applies`; the more literal, the sooner.
    pub fn find(
        &self,
        (kind, effect): (Kind, Effect),
        segments: &[impl AsRef<str>],
        applies: impl Fn(&Entry) -> bool,
    ) -> Option<&Entry> {
        let pick = |positions: &[usize]| {
            let mut entries = positions.iter().filter_map(|at| self.entries.get(*at));
            entries.find(|entry| applies(entry))
        };
        let roots = if effect == Effect::Allow {
            &self.allows
        } else {
            &self.denies
        };
        roots.get(&kind)?.find(segments, effect, &pick)
    }
}

impl Node {
    fn insert(&mut self, pattern: &Pattern, position: usize) {
        let mut node = self;
        for segment in &pattern.segments {
            node = if let Some(text) = segment.literal() {
                node.literals.entry(text.into()).or_default()
            } else {
                node.head_lengths.insert(segment.head().len());
                let alike = node.globs.entry(segment.head().into()).or_default();
                alike.entry(segment.clone()).or_default()
            };
        }
        let ending = if pattern.open_ended {
            &mut node.open
        } else {
            &mut node.closed
        };
        ending.push(position);
    }

    /// Recurses no deeper than the longest pattern, and visits no node twice.
    fn find<'a>(
        &self,
        segments: &[impl AsRef<str>],
        effect: Effect,
        pick: &impl Fn(&[usize]) -> Option<&'a Entry>,
    ) -> Option<&'a Entry> {
        let closer = match segments.split_first() {
            None => pick(&self.closed),
            Some((segment, rest)) => {
                let segment = segment.as_ref();
                let find = |child: &Self| child.find(rest, effect, pick);
                // Else `/a/*/b` would allow `/a//b`, which many backends read as `/a/b`.
                let is_wild =
                    !self.globs.is_empty() && (!segment.is_empty() || effect == Effect::Deny);
                let by_glob = || is_wild.then(|| self.globs_for(segment).find_map(find))?;
                self.literals.get(segment).and_then(find).or_else(by_glob)
            }
        };
        closer.or_else(|| pick(&self.open))
    }

    /// The children whose globs match `segment`, the longest heads first.
    fn globs_for(&self, segment: &str) -> impl Iterator<Item = &Self> {
        let lengths = self.head_lengths.iter().rev();
        let alike = lengths.filter_map(|length| self.globs.get(segment.get(..*length)?));
        let matching = alike.flatten().filter(|(glob, _)| glob.matches(segment));
        matching.map(|(_, child)| child)
    }
}
