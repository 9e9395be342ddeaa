//! Mistakes as the operator sees them: each with its file, its line, its cause and the likely fix.

mod document;
mod mask;
mod syntax;

use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};

pub use document::Document;

use super::{Mistake, Severity};

/// More would only scroll the first ones away.
const MOST_SHOWN: usize = 50;

#[derive(Clone, Default)]
pub struct Report(Vec<Finding>);

#[derive(Clone)]
struct Finding {
    mistake: Mistake,
    place: Place,
}

#[derive(Clone)]
enum Place {
    Nowhere,
    File(String),
    Variable(String),
    Line(Excerpt),
}

/// One line of a file, with whatever could be a secret masked.
#[derive(Clone)]
struct Excerpt {
    file: String,
    number: usize,
    text: String,
    marked: Range<usize>,
}

impl Report {
    pub(super) fn unplaced(mistake: Mistake) -> Self {
        Self(vec![Finding {
            mistake,
            place: Place::Nowhere,
        }])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Each mistake on one line, for the log.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|Finding { mistake, place }| match place {
            Place::Nowhere => mistake.to_string(),
            Place::File(name) | Place::Variable(name) => format!("{name}: {mistake}"),
            Place::Line(line) => format!("{}:{}: {mistake}", line.file, line.number),
        })
    }
}

impl Finding {
    fn group(&self) -> Group<'_> {
        let level = match self.mistake.severity {
            Severity::Error => Level::ERROR,
            Severity::Warning => Level::WARNING,
        };
        let group = Group::with_title(level.primary_title(self.mistake.title()));
        let group = match &self.place {
            Place::Nowhere => group,
            Place::File(name) => group.element(Origin::path(name)),
            Place::Variable(name) => group.element(Origin::path(format!("the variable {name}"))),
            Place::Line(line) => group.element(
                Snippet::source(&line.text)
                    .path(&line.file)
                    .line_start(line.number)
                    .annotation(AnnotationKind::Primary.span(line.marked.clone())),
            ),
        };
        group.elements(
            self.mistake
                .fix
                .iter()
                .map(|fix| Level::HELP.message(fix.replace(char::is_control, " "))),
        )
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = self.0.iter().take(MOST_SHOWN);
        let mut parts: Vec<_> = shown
            .map(|finding| Renderer::plain().render(&[finding.group()]))
            .collect();
        if self.len() > MOST_SHOWN {
            parts.push(format!("and {} more", self.len() - MOST_SHOWN));
        }
        f.write_str(&parts.join("\n\n"))
    }
}

impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Report {}
