//! The kinds of resource, and what can be done to each.

use std::ops::BitOr;

use crate::config::Effect;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Http,
    Tool,
    Prompt,
    Resource,
}

impl Kind {
    pub(super) const ALL: [Self; 4] = [Self::Http, Self::Tool, Self::Prompt, Self::Resource];

    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Tool => "tool",
            Self::Prompt => "prompt",
            Self::Resource => "resource",
        }
    }

    /// The actions that mean something for this kind.
    pub(super) fn actions(self) -> Actions {
        match self {
            Self::Http => Actions::HTTP,
            Self::Tool | Self::Prompt | Self::Resource => Actions::MCP,
        }
    }
}

/// A set of actions, a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Actions(u32);

/// Groups come before their members, so that a set is written with the fewest names.
const NAMES: [(&str, Actions); 13] = [
    ("http.*", Actions::HTTP),
    ("http.read", Actions(0b0000_0111)),
    ("http.write", Actions(0b0111_1000)),
    ("http.get", Actions(1)),
    ("http.head", Actions(1 << 1)),
    ("http.options", Actions(1 << 2)),
    ("http.post", Actions(1 << 3)),
    ("http.put", Actions(1 << 4)),
    ("http.patch", Actions(1 << 5)),
    ("http.delete", Actions(1 << 6)),
    ("mcp.*", Actions::MCP),
    ("mcp.list", Actions::LIST),
    ("mcp.use", Actions::USE),
];

/// In the order of their bits. The next bit is for every other method.
const METHODS: [&str; 7] = ["GET", "HEAD", "OPTIONS", "POST", "PUT", "PATCH", "DELETE"];

impl Actions {
    pub(super) const HTTP: Self = Self(0xff);
    pub(super) const LIST: Self = Self(1 << 8);
    pub(super) const USE: Self = Self(1 << 9);
    pub(super) const MCP: Self = Self(Self::LIST.0 | Self::USE.0);

    pub(super) fn named(name: &str, effect: Effect) -> Option<Self> {
        let (_, actions) = NAMES
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        // Use implies sight. Only `mcp.list` itself keeps an item in sight when its use is denied.
        let is_group_allow = *actions == Self::MCP && effect == Effect::Allow;
        Some(if is_group_allow { Self::USE } else { *actions })
    }

    pub(super) fn all_names() -> impl Iterator<Item = &'static str> {
        NAMES.iter().map(|(name, _)| *name)
    }

    /// Methods are case-sensitive (RFC 9110 §9.1), but not to every backend: a deny ignores case.
    pub(super) fn of_method(method: &str, effect: Effect) -> Self {
        let position = METHODS.iter().position(|known| match effect {
            Effect::Allow => *known == method,
            Effect::Deny => known.eq_ignore_ascii_case(method),
        });
        Self(1 << position.unwrap_or(METHODS.len()))
    }

    pub fn names(self) -> Vec<&'static str> {
        let mut unnamed = self;
        let mut names = Vec::new();
        for (name, actions) in NAMES {
            if unnamed.includes(actions) {
                unnamed.0 &= !actions.0;
                names.push(name);
            }
        }
        names
    }

    pub(super) fn within(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub(super) fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub(super) fn includes(self, other: Self) -> bool {
        self.within(other) == other
    }
}

impl BitOr for Actions {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
