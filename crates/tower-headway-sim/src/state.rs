//! What an API does with a request when it arrives.

use std::collections::{HashMap, HashSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response};
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::counter::{Algorithm, Counter};
use crate::headers::{Report, append, whole};
use crate::limiter::respond;
use crate::setup::{Fault, Setup};

/// What an [`Api`](crate::Api) has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    received: u64,
    accepted: u64,
    throttled: u64,
    writes: u64,
    doubled: u64,
    peak_in_flight: u64,
}

impl Stats {
    /// Requests that arrived.
    pub fn received(&self) -> u64 {
        self.received
    }

    /// Requests that every limiter admitted.
    pub fn accepted(&self) -> u64 {
        self.accepted
    }

    /// Requests that a limiter refused, with whatever status.
    pub fn throttled(&self) -> u64 {
        self.throttled
    }

    /// Distinct writes that were applied. A write is a POST or a PATCH, told from others by its
    /// path, query and body.
    pub fn writes(&self) -> u64 {
        self.writes
    }

    /// How often a write was applied that had been applied before.
    pub fn doubled(&self) -> u64 {
        self.doubled
    }

    /// The most requests that were in progress at once.
    pub fn peak_in_flight(&self) -> u64 {
        self.peak_in_flight
    }
}

pub(crate) struct State {
    pub(crate) setup: Setup,
    pub(crate) stats: Stats,
    pub(crate) random: SmallRng,
    pub(crate) injected: VecDeque<Fault>,
    counters: HashMap<(usize, String), Counter>,
    applied: HashSet<u64>,
    answered_keys: HashMap<Vec<u8>, Response<String>>,
    in_flight: u64,
}

/// The limiters that a request was charged to, by index and key.
pub(crate) type Charges = Vec<((usize, String), f64)>;

impl State {
    pub(crate) fn new(setup: Setup, random: SmallRng) -> Self {
        let (stats, injected, counters, applied, answered_keys) = Default::default();
        Self { setup, stats, random, injected, counters, applied, answered_keys, in_flight: 0 }
    }

    pub(crate) fn draw_fault(&mut self, age: Duration) -> Option<Fault> {
        if let Some((_, fault)) = self.setup.outages.iter().find(|(span, _)| span.contains(&age)) {
            return Some(*fault);
        }
        let mut faults = self.setup.faults.iter();
        self.injected.pop_front().or_else(|| {
            faults
                .find(|(chance, _)| self.random.random::<f64>() < *chance)
                .map(|(_, fault)| *fault)
        })
    }

    fn charges(&self, request: &Request<Bytes>) -> Charges {
        let limiters = self
            .setup
            .limiters
            .iter()
            .enumerate()
            .filter(|(_, limiter)| (limiter.applies)(request));
        limiters
            .map(|(index, limiter)| {
                ((index, (limiter.key)(request)), (limiter.cost)(request).into())
            })
            .collect()
    }

    /// Charges every limiter that applies, or none. Returns their headers, and the charges or the refusal.
    fn admit(
        &mut self,
        request: &Request<Bytes>,
        now: f64,
    ) -> (HeaderMap, Result<Charges, Response<String>>) {
        let charges = self.charges(request);
        let mut refusal = None;
        for (id, cost) in &charges {
            let Some(limiter) = self.setup.limiters.get(id.0) else { continue };
            let counter = self.counters.entry(id.clone()).or_default();
            counter.advance(limiter.figures, now);
            if refusal.is_none() && counter.remaining(limiter.figures) < *cost {
                let response = refusal.insert((limiter.refusal)(request));
                if self.random.random::<f64>() < limiter.retry_after {
                    let needed = if limiter.counts_refusals { cost * 2.0 } else { *cost };
                    let wait = whole(counter.room_in(limiter.figures, now, needed)).max(1);
                    append(response.headers_mut(), "retry-after", wait);
                }
            }
        }
        let mut headers = HeaderMap::new();
        for (id, cost) in &charges {
            let Some((limiter, counter)) =
                self.setup.limiters.get(id.0).zip(self.counters.get_mut(id))
            else {
                continue;
            };
            let figures = limiter.figures;
            if refusal.is_none() || limiter.counts_refusals {
                counter.charge(figures, now, *cost);
            }
            let (limit, remaining, reset_in) = (
                counter.capacity(figures),
                counter.remaining(figures),
                counter.reset_in(figures, now),
            );
            let report = Report {
                limit,
                remaining,
                reset_in,
                window: figures.window,
                now,
                refused: refusal.is_some(),
            };
            limiter.headers.write(&report, &mut headers);
        }
        (headers, refusal.map_or(Ok(charges), Err))
    }

    /// Handles a request. It is in progress until the charges are given to [`finish`](Self::finish).
    pub(crate) fn arrive(
        &mut self,
        request: &Request<Bytes>,
        fault: Option<Fault>,
        now: f64,
    ) -> (Response<String>, Charges) {
        self.stats.received += 1;
        self.in_flight += 1;
        self.stats.peak_in_flight = self.stats.peak_in_flight.max(self.in_flight);
        let (headers, admitted) = self.admit(request, now);
        *if admitted.is_ok() { &mut self.stats.accepted } else { &mut self.stats.throttled } += 1;
        let (mut response, charges) = match (admitted, fault) {
            (Err(refusal), _) => (refusal, Charges::new()),
            (Ok(charges), Some(Fault::FailBefore(status))) => (respond(status, ""), charges),
            (Ok(charges), Some(Fault::FailAfter(status))) => {
                self.apply(request, now);
                (respond(status, ""), charges)
            }
            (Ok(charges), _) => (self.apply(request, now), charges),
        };
        response.headers_mut().extend(headers);
        (response, charges)
    }

    fn apply(&mut self, request: &Request<Bytes>, now: f64) -> Response<String> {
        if let Some(response) = self.limits_endpoint(request, now) {
            return response;
        }
        let write = matches!(*request.method(), Method::POST | Method::PATCH);
        let key = request
            .headers()
            .get("idempotency-key")
            .filter(|_| write && self.setup.honors_keys)
            .map(|key| key.as_bytes());
        if let Some(first) = key.and_then(|key| self.answered_keys.get(key)) {
            return first.clone();
        }
        let response = (self.setup.handler)(request);
        if write && response.status().is_success() {
            let mut hasher = DefaultHasher::new();
            (request.uri().path(), request.uri().query(), request.body()).hash(&mut hasher);
            *if self.applied.insert(hasher.finish()) {
                &mut self.stats.writes
            } else {
                &mut self.stats.doubled
            } += 1;
            self.answered_keys.extend(key.map(|key| (key.to_vec(), response.clone())));
        }
        response
    }

    /// Reports the first limiter as Salesforce's `/limits` does, for an API that has that endpoint.
    fn limits_endpoint(&mut self, request: &Request<Bytes>, now: f64) -> Option<Response<String>> {
        let figures = self
            .setup
            .limiters
            .first()
            .filter(|_| self.setup.reports_limits && request.uri().path().ends_with("/limits"))?
            .figures;
        let counter = self.counters.entry((0, String::new())).or_default();
        counter.advance(figures, now);
        let (max, remaining) = (figures.limit, counter.remaining(figures));
        Some(respond(
            200,
            format!(r#"{{"DailyApiRequests":{{"Max":{max},"Remaining":{remaining}}}}}"#),
        ))
    }

    pub(crate) fn finish(&mut self, charges: &Charges) {
        self.in_flight -= 1;
        self.release(charges);
    }

    pub(crate) fn release(&mut self, charges: &Charges) {
        for (id, cost) in charges {
            let concurrent =
                self.setup.limiters.get(id.0).is_some_and(|limiter| {
                    matches!(limiter.figures.algorithm, Algorithm::Concurrency)
                });
            self.counters
                .get_mut(id)
                .filter(|_| concurrent)
                .into_iter()
                .for_each(|counter| counter.release(*cost));
        }
    }

    /// Admits a request that is counted nowhere but in the limiters.
    pub(crate) fn spend(&mut self, request: &Request<Bytes>, now: f64) -> Option<Charges> {
        self.admit(request, now).1.ok()
    }
}
