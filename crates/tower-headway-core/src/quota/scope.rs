//! The routes that a limit is known to cover.

/// A limit that has shown itself on this many routes covers the whole key, but for up to as many
/// that have been served outside it.
const MOST_ROUTES: usize = 16;

#[derive(Debug, Default)]
pub(super) struct Scope {
    within: Vec<u64>,
    spared: Vec<u64>,
}

impl Scope {
    pub(super) fn add(&mut self, route: u64) {
        self.spared.retain(|spared| *spared != route);
        if !self.covers(route) {
            self.within.push(route);
        }
    }

    /// Notes a route that was served without being held to the limit.
    pub(super) fn spare(&mut self, route: u64) {
        if self.spared.len() < MOST_ROUTES && !self.covers(route) && !self.spared.contains(&route) {
            self.spared.push(route);
        }
    }

    pub(super) fn covers(&self, route: u64) -> bool {
        self.within.contains(&route)
            || (self.within.len() >= MOST_ROUTES && !self.spared.contains(&route))
    }
}
