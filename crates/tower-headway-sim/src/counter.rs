//! The limiters' arithmetic, in seconds since 1970.

use std::collections::VecDeque;

/// Absorbs the rounding of floats of that size.
const EPSILON: f64 = 1e-6;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Algorithm {
    Fixed {
        aligned: bool,
    },
    Sliding,
    /// Aligned windows, in each of which a falling part of the last one's count still counts.
    SlidingCounter,
    Bucket {
        burst: f64,
    },
    /// Aligned windows, each of which also gets what the last left unused, up to the limit.
    CarryOver,
    Concurrency,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Figures {
    pub(crate) algorithm: Algorithm,
    pub(crate) limit: f64,
    pub(crate) window: f64,
}

/// One key's count.
#[derive(Debug, Default)]
pub(crate) struct Counter {
    used: f64,
    /// The start of the window, or when the bucket last leaked.
    since: f64,
    carried: f64,
    /// A sliding counter's last window, and how much of that still counts.
    last: f64,
    lingering: f64,
    log: VecDeque<(f64, f64)>,
}

impl Counter {
    pub(crate) fn advance(&mut self, figures: Figures, now: f64) {
        let Figures { algorithm, limit, window } = figures;
        let ended = now + EPSILON >= self.since + window;
        let boundary = ((now + EPSILON) / window).floor() * window;
        match algorithm {
            Algorithm::Fixed { aligned } if ended => {
                (self.used, self.since) = (0.0, if aligned { boundary } else { now });
            }
            Algorithm::CarryOver if ended => {
                let skipped = boundary > self.since + window * 1.5;
                self.carried = if skipped { limit } else { (limit - self.used).max(0.0) };
                (self.used, self.since) = (0.0, boundary);
            }
            Algorithm::SlidingCounter => {
                if ended {
                    let skipped = boundary > self.since + window * 1.5;
                    self.last = if skipped { 0.0 } else { self.used };
                    (self.used, self.since) = (0.0, boundary);
                }
                self.lingering = self.last * (1.0 - (now - self.since) / window);
            }
            Algorithm::Sliding => {
                while let Some((_, cost)) =
                    self.log.pop_front_if(|(at, _)| now + EPSILON >= *at + window)
                {
                    self.used -= cost;
                }
            }
            Algorithm::Bucket { .. } => {
                self.used = (self.used - (now - self.since) * limit / window).max(0.0);
                self.since = now;
            }
            _ => {}
        }
    }

    pub(crate) fn capacity(&self, figures: Figures) -> f64 {
        match figures.algorithm {
            Algorithm::Bucket { burst } => burst,
            _ => figures.limit + self.carried,
        }
    }

    pub(crate) fn remaining(&self, figures: Figures) -> f64 {
        (self.capacity(figures) - self.used - self.lingering + 1e-3).floor().max(0.0)
    }

    pub(crate) fn charge(&mut self, figures: Figures, now: f64, cost: f64) {
        self.used += cost;
        if let Algorithm::Sliding = figures.algorithm {
            self.log.push_back((now, cost));
        }
    }

    pub(crate) fn release(&mut self, cost: f64) {
        self.used -= cost;
    }

    /// Seconds until the reset that headers report. For a bucket that is "full again".
    pub(crate) fn reset_in(&self, figures: Figures, now: f64) -> f64 {
        match figures.algorithm {
            Algorithm::Fixed { .. } | Algorithm::CarryOver | Algorithm::SlidingCounter => {
                self.since + figures.window - now
            }
            Algorithm::Sliding => self.log.front().map_or(0.0, |(at, _)| at + figures.window - now),
            Algorithm::Bucket { .. } => self.used * figures.window / figures.limit,
            Algorithm::Concurrency => 0.0,
        }
    }

    /// Seconds until `cost` may fit.
    pub(crate) fn room_in(&self, figures: Figures, now: f64, cost: f64) -> f64 {
        match figures.algorithm {
            Algorithm::Bucket { burst } => {
                (self.used + cost - burst) * figures.window / figures.limit
            }
            Algorithm::SlidingCounter if self.used + cost <= figures.limit => {
                (self.used + self.lingering + cost - figures.limit) / self.last * figures.window
            }
            Algorithm::SlidingCounter => {
                let excess = (self.used + cost - figures.limit) / self.used.max(1.0);
                self.reset_in(figures, now) + excess * figures.window
            }
            Algorithm::Sliding => {
                let mut excess = self.used + cost - figures.limit;
                let frees_enough = self.log.iter().find(|(_, cost)| {
                    excess -= cost;
                    excess <= EPSILON
                });
                frees_enough.map_or(0.0, |(at, _)| at + figures.window - now)
            }
            _ => self.reset_in(figures, now),
        }
    }
}
