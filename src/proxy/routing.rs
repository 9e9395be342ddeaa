//! Picks a path's route, and refuses a path that a backend could take for another route's.

use std::cmp::Reverse;

use super::path::{Path, strip_segments};
use crate::refusal::{Code, Refusal};

/// Routes by prefix, the longest first.
pub struct Routes<R>(Vec<(String, R)>);

impl<R> Routes<R> {
    pub fn find(&self, path: &Path<'_>) -> Result<&R, Refusal> {
        let (prefix, route) = self
            .0
            .iter()
            .find(|(prefix, _)| strip_segments(path.as_str(), prefix).is_some())
            .ok_or_else(no_route)?;
        let mut readings = std::iter::once(path.as_str()).chain(path.loose_readings());
        if readings.all(|reading| self.prefix_in_any_case(reading) == Some(prefix)) {
            Ok(route)
        } else {
            Err(Code::InvalidRequest.because("the path could be read as another route's"))
        }
    }

    fn prefix_in_any_case(&self, path: &str) -> Option<&String> {
        let mut prefixes = self.0.iter().map(|(prefix, _)| prefix);
        prefixes.find(|prefix| {
            path.split_at_checked(prefix.len())
                .is_some_and(|(start, rest)| {
                    start.eq_ignore_ascii_case(prefix) && (rest.is_empty() || rest.starts_with('/'))
                })
        })
    }
}

/// From prefixes that `prefix_of` made.
impl<R> FromIterator<(String, R)> for Routes<R> {
    fn from_iter<I: IntoIterator<Item = (String, R)>>(routes: I) -> Self {
        let mut routes = Vec::from_iter(routes);
        routes.sort_by_key(|(prefix, _)| Reverse(prefix.len()));
        Self(routes)
    }
}

/// A route's path as requests spell it, with no trailing slash. None if it has several readings,
/// since every request to it would be refused.
pub fn prefix_of(route_path: &str) -> Option<String> {
    let path = Path::normalise(route_path).ok()?;
    let is_unambiguous = path.loose_readings().next().is_none();
    is_unambiguous.then(|| path.as_str().trim_end_matches('/').to_owned())
}

pub fn no_route() -> Refusal {
    Code::NotFound.because("there is no route for this path")
}

#[cfg(test)]
mod tests;
