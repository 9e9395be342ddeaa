//! Picks a path's route, and refuses a path that a backend could take for another route's.

use std::cmp::Reverse;

use super::path::{Path, strip_segments};
use crate::config::Config;
use crate::refusal::{Code, Refusal};

/// Routes by prefix, the longest first.
pub struct Routes<R>(Vec<(String, R)>);

impl<R> Routes<R> {
    /// `build` is given each route's place in the config, and its prefix.
    pub fn of(config: &Config, build: impl Fn(usize, &str) -> R) -> Self {
        let prefixes = config.routes.iter().map(|route| prefix_of(&route.path));
        let routes = prefixes.enumerate().map(|(index, prefix)| {
            let route = build(index, &prefix);
            (prefix, route)
        });
        Self::sorted(routes.collect())
    }

    fn sorted(mut routes: Vec<(String, R)>) -> Self {
        routes.sort_by_key(|(prefix, _)| Reverse(prefix.len()));
        Self(routes)
    }

    pub fn find(&self, path: &Path<'_>) -> Result<&R, Refusal> {
        let (prefix, route) = self
            .0
            .iter()
            .find(|(prefix, _)| strip_segments(path.as_str(), prefix).is_some())
            .ok_or_else(no_route)?;
        let mut readings = path.readings();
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

/// A route's path as requests spell it, with no trailing slash.
fn prefix_of(route_path: &str) -> String {
    let path = Path::normalise(route_path);
    let path = path.as_ref().map_or(route_path, Path::as_str);
    path.trim_end_matches('/').to_owned()
}

pub fn no_route() -> Refusal {
    Code::NotFound.because("there is no route for this path")
}

#[cfg(test)]
mod tests;
