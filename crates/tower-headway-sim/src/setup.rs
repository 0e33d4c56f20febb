//! What an API is made of.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use http::Response;

use crate::Limiter;
use crate::limiter::Of;

/// A way in which a request goes wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// It gets this status and is not applied.
    FailBefore(u16),
    /// It is applied, and still gets this status.
    FailAfter(u16),
    /// It is applied, and the connection breaks.
    LoseReply,
    /// It is applied, and never answered.
    Hang,
    /// It never arrives. On a socket, the connection breaks.
    RefuseConnection,
}

#[derive(Clone)]
pub(crate) struct Setup {
    pub(crate) limiters: Vec<Limiter>,
    pub(crate) faults: Vec<(f64, Fault)>,
    pub(crate) outages: Vec<(Range<Duration>, Fault)>,
    pub(crate) honors_keys: bool,
    pub(crate) reports_limits: bool,
    pub(crate) handler: Of<Response<String>>,
    pub(crate) latency: RangeInclusive<Duration>,
}
