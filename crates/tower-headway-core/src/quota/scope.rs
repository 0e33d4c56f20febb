//! The routes that a limit is known to cover.

/// A limit that has shown itself on this many routes covers the whole key.
const MOST_ROUTES: usize = 16;

#[derive(Debug, Default)]
pub(super) struct Scope(Vec<u64>);

impl Scope {
    pub(super) fn add(&mut self, route: u64) {
        if !self.covers(route) {
            self.0.push(route);
        }
    }

    pub(super) fn covers(&self, route: u64) -> bool {
        self.0.len() >= MOST_ROUTES || self.0.contains(&route)
    }
}
