//! Values that hold whole quotas: the IETF fields, and vendors' lists of keys and values.
//!
//! Servers break the rules of structured fields often enough that a strict parser would lose
//! quotas, so these are read leniently.

use std::time::Duration;

use super::name::{Role, means_at_once, unit_of, window_of};
use super::{When, value};
use crate::Unit;

/// The figures found so far for one quota.
#[derive(Clone, Debug, Default)]
pub(super) struct Figures {
    pub(super) name: Option<String>,
    pub(super) unit: Option<Unit>,
    /// Whether its unit is calls in progress.
    pub(super) at_once: bool,
    pub(super) limit: Option<u64>,
    pub(super) remaining: Option<u64>,
    pub(super) used: Option<u64>,
    pub(super) reset: Option<When>,
    pub(super) window: Option<Duration>,
}

impl Figures {
    /// Adds a figure. Of two for one role, the more cautious is kept.
    pub(super) fn set(&mut self, role: Role, text: &str, tick: f64) {
        let least = |old: Option<u64>| [old, value::count(text)].into_iter().flatten().min();
        match role {
            Role::Limit | Role::Policy => self.limit = least(self.limit),
            Role::Remaining => self.remaining = least(self.remaining),
            Role::Used => self.used = self.used.max(value::count(text)),
            Role::Window => {
                let window = value::span(text, tick).or_else(|| window_of(&text.to_lowercase()));
                self.window = self.window.max(window.filter(|window| !window.is_zero()));
            }
            Role::Reset => self.set_reset(value::when(text, tick)),
            Role::Bucket | Role::RetryAfter => {}
        }
    }

    fn set_reset(&mut self, reset: Option<When>) {
        self.reset = match (self.reset, reset) {
            (Some(When::After(old)), Some(When::After(new))) => Some(When::After(old.max(new))),
            (Some(When::At(old)), Some(When::At(new))) => Some(When::At(old.max(new))),
            // A time to go needs no clock.
            (_, Some(When::After(_))) => reset,
            (old, new) => old.or(new),
        };
    }

    /// Takes from `other` what is missing here.
    pub(super) fn fill(&mut self, other: &Self) {
        self.name = self.name.take().or_else(|| other.name.clone());
        self.unit = self.unit.or(other.unit);
        self.at_once |= other.at_once;
        self.limit = self.limit.or(other.limit);
        self.remaining = self.remaining.or(other.remaining);
        self.used = self.used.or(other.used);
        self.window = self.window.or(other.window);
        self.set_reset(other.reset);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.limit.or(self.remaining).or(self.used).is_none() && self.reset.is_none()
    }

    /// Reads one item of a list in a header of `role`: `100`, `100;w=60`, `32/40`, `20:1`,
    /// `150/15m`, `name;107` or `"name";r=9;t=5`.
    pub(super) fn read_item(&mut self, role: Role, item: &str, tick: f64) {
        for part in item.split(';').map(str::trim) {
            if let Some((key, text)) = part.split_once('=') {
                self.read_pair(&key.trim().to_lowercase(), text);
            } else if role == Role::Reset || role == Role::Window || value::number(part).is_some() {
                self.set(role, part, tick);
            } else if !self.read_ratio(role, part) && part.contains(char::is_alphabetic) {
                match window_of(part) {
                    Some(window) => self.window = Some(window),
                    None => self.name = Some(value::unquote(part).to_owned()),
                }
            }
        }
    }

    fn read_ratio(&mut self, role: Role, text: &str) -> bool {
        let ratio = text.split_once(['/', ':']).filter(|(first, _)| value::number(first).is_some());
        let Some((first, second)) = ratio else { return false };
        if text.contains('/') && value::number(second).is_some() {
            self.set(if role == Role::Remaining { role } else { Role::Used }, first, 1.0);
            self.set(Role::Limit, second, 1.0);
        } else {
            self.set(role, first, 1.0);
            self.set(Role::Window, second, 1.0);
        }
        true
    }

    fn read_pair(&mut self, key: &str, text: &str) {
        match key {
            "q" => self.set(Role::Limit, text, 1.0),
            "r" | "a" => self.set(Role::Remaining, text, 1.0),
            "t" => self.set(Role::Reset, text, 1.0),
            "w" => self.set(Role::Window, text, 1.0),
            "b" | "name" => self.name = Some(value::unquote(text).to_owned()),
            "qu" => {
                let unit = value::unquote(text);
                let known = unit_of(unit.split('-'));
                self.at_once = unit.split('-').any(means_at_once);
                let foreign = known == Unit::Requests && !unit.starts_with("request");
                self.unit = Some(if foreign { Unit::Other } else { known });
            }
            _ => Role::of(key).into_iter().for_each(|role| self.set(role, text, 1.0)),
        }
    }
}

/// Reads a header whose keys, not its name, say what each figure is.
pub(super) fn read_keyed(text: &str) -> Vec<Figures> {
    let mut quotas = Vec::new();
    let mut open = Figures::default();
    for item in text.split(',') {
        let mut figures = Figures::default();
        for part in item.split(';') {
            // `api-usage=18/5000`: each such pair is a quota. Anything after it is a remark.
            let pair = part.split_once('=').map(|(key, text)| (key.trim(), text.split('(').next()));
            let mut own = Figures::default();
            match pair {
                Some((key, Some(text)))
                    if text.contains('/') && own.read_ratio(Role::Used, text) =>
                {
                    quotas.push(Figures { name: Some(key.to_owned()), ..own });
                }
                _ => figures.read_item(Role::Limit, part, 1.0),
            }
        }
        // In `limit=10, remaining=9` the commas do not separate quotas.
        let continues = figures.name.is_none()
            && open.limit.and(figures.limit).is_none()
            && open.remaining.and(figures.remaining).is_none();
        if continues {
            open.fill(&figures);
        } else {
            quotas.push(std::mem::replace(&mut open, figures));
        }
    }
    quotas.push(open);
    quotas.retain(|quota| !quota.is_empty());
    quotas
}
