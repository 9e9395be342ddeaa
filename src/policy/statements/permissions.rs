//! What one principal may do in one account. A deny beats an allow, and silence denies.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::action::{Actions, Kind};
use super::decision::Decision;
use super::index::{Entry, Index};
use super::nats::NatsPermissions;
use super::policies::{Clause, Held, Policies, Policy};
use super::rights::{self, Right};
use crate::config::Effect;
use crate::policy::reading::{folded, has_dot_segment, loose_uris, segments};
use crate::policy::template::{Values, Variable};

/// Small enough to cache with each identity: only the entries that had variables are its own.
#[derive(Debug)]
pub struct Permissions {
    policies: Arc<Policies>,
    /// For each policy, whether the principal has it.
    held: Vec<bool>,
    personal: Index,
    allows_mcp: bool,
    warnings: BTreeSet<String>,
}

impl Permissions {
    pub(in crate::policy) fn compile(
        policies: Arc<Policies>,
        held: &Held<'_>,
        values: &Values<'_>,
    ) -> Self {
        let mut permissions = Self {
            held: vec![false; policies.all.len()],
            policies,
            personal: Index::default(),
            allows_mcp: false,
            warnings: BTreeSet::new(),
        };
        for (role, policy) in &held.0 {
            let is_new = !std::mem::replace(&mut permissions.held[policy.position], true);
            permissions.allows_mcp |= policy.shares_mcp;
            for clause in &policy.personal {
                if is_new
                    || clause
                        .resource
                        .variables()
                        .any(|variable| matches!(variable, Variable::RoleId))
                {
                    permissions.add(
                        policy,
                        clause,
                        &Values {
                            role: Some(role),
                            ..*values
                        },
                    );
                }
            }
        }
        permissions
    }

    /// Decides on a normalised path under `public_url`.
    pub fn http(&self, method: &str, path: &str) -> Decision<'_> {
        let segments = segments(path);
        let action = Actions::of_method(method, Effect::Allow);
        let allow = self.find((Kind::Http, Effect::Allow), action, &segments);
        decide(self.find_http_deny(method, segments).or(allow))
    }

    /// Whether to call a tool, get a prompt, or read, subscribe to or complete a resource.
    pub fn mcp_use(&self, kind: Kind, name: &str) -> Decision<'_> {
        self.mcp(kind, Actions::USE, name)
    }

    /// Whether an item shows in a list.
    pub fn mcp_list(&self, kind: Kind, name: &str) -> Decision<'_> {
        match self.mcp(kind, Actions::LIST, name) {
            Decision::NothingAllows => self.mcp_use(kind, name),
            settled => settled,
        }
    }

    /// Whether any statement allows anything of MCP.
    pub fn allows_any_mcp(&self) -> bool {
        self.allows_mcp
    }

    /// Whether a policy's `permissions` permit the scope `resource:action`.
    pub fn permits(&self, scope: &str) -> bool {
        self.held_policies().any(|policy| policy.permits(scope))
    }

    /// The ids of the policies that apply, sorted.
    pub fn policies(&self) -> Vec<&str> {
        let mut ids: Vec<_> = self.held_policies().map(|policy| &*policy.id).collect();
        ids.sort_unstable();
        ids
    }

    /// All that is allowed and denied, in the fewest entries. Too slow to ask for each request.
    pub fn rights(&self) -> Vec<Right<'_>> {
        rights::reduce(self.entries())
    }

    /// For the NATS connection of `subject`, whose inbox is named after it.
    pub fn nats(&self, subject: &str) -> NatsPermissions {
        NatsPermissions::compile(subject, self.entries())
    }

    /// The variables that had no usable value, and what came of it.
    pub fn warnings(&self) -> impl Iterator<Item = &str> {
        self.warnings.iter().map(String::as_str)
    }

    /// Roughly the bytes that it keeps alive by itself.
    pub fn weight(&self) -> usize {
        // A segment takes a node of the index, and the map that holds it.
        let of_entry =
            |entry: &Entry| 3 * entry.resource.len() + 1024 * entry.pattern.segments.len();
        self.held.len() + self.personal.entries().iter().map(of_entry).sum::<usize>()
    }

    fn add(&mut self, policy: &Policy, clause: &Clause, values: &Values<'_>) {
        let Clause {
            resource,
            statement,
            effect,
            ..
        } = clause;
        for variable in resource
            .variables()
            .filter(|variable| resource.value(variable, values).is_none())
        {
            let outcome = match effect {
                Effect::Allow => "allows nothing there",
                Effect::Deny => "denies any value there",
            };
            let id = &policy.id;
            self.warnings.insert(format!(
                "`{variable}` has no usable value, so statement {statement} of policy `{id}` {outcome}"
            ));
        }
        if let Some(entry) = Entry::new(policy, clause, values) {
            self.allows_mcp |= entry.allows_mcp();
            self.personal.insert(entry);
        }
    }

    fn mcp(&self, kind: Kind, action: Actions, name: &str) -> Decision<'_> {
        let is_uri = kind == Kind::Resource;
        if is_uri && has_dot_segment(name) {
            return Decision::DotSegments;
        }
        let find = |effect, name: &str| self.find((kind, effect), action, &[name]);
        let loose_deny = || {
            let readings = is_uri.then(|| loose_uris(name))?;
            readings
                .iter()
                .find_map(|reading| find(Effect::Deny, reading))
        };
        decide(
            find(Effect::Deny, name)
                .or_else(loose_deny)
                .or_else(|| find(Effect::Allow, name)),
        )
    }

    /// A deny ignores letter case, and holds with or without doubled and trailing slashes.
    fn find_http_deny(&self, method: &str, segments: Vec<Cow<'_, str>>) -> Option<&Entry> {
        let (denies, action) = (
            (Kind::Http, Effect::Deny),
            Actions::of_method(method, Effect::Deny),
        );
        let mut segments: Vec<_> = segments.into_iter().map(folded).collect();
        let found = self.find(denies, action, &segments);
        if found.is_some() || segments.iter().all(|segment| !segment.is_empty()) {
            return found;
        }
        segments.retain(|segment| !segment.is_empty());
        self.find(denies, action, &segments)
    }

    fn find(
        &self,
        root: (Kind, Effect),
        action: Actions,
        segments: &[impl AsRef<str>],
    ) -> Option<&Entry> {
        let applies =
            |entry: &Entry| entry.actions.meets(action) && self.holds(entry.policy_position);
        let mut indexes = [&self.personal, &self.policies.shared].into_iter();
        indexes.find_map(|index| index.find(root, segments, applies))
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        let all = self
            .policies
            .shared
            .entries()
            .iter()
            .chain(self.personal.entries());
        all.filter(|entry| self.holds(entry.policy_position))
    }

    fn holds(&self, policy_position: usize) -> bool {
        self.held.get(policy_position) == Some(&true)
    }

    fn held_policies(&self) -> impl Iterator<Item = &Policy> {
        self.policies
            .all
            .iter()
            .filter(|policy| self.holds(policy.position))
    }
}

fn decide(entry: Option<&Entry>) -> Decision<'_> {
    entry.map_or(Decision::NothingAllows, Decision::By)
}
