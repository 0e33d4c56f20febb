//! Decides who goes next, and takes one attempt from its turn to its outcome.
//!
//! - A **limiter** is one limit for one key, such as the rate for one origin.
//! - A **permit** names the limiters that an attempt must pass in one layer. It takes from all of
//!   them or from none, and holds what it took until the attempt ends.
//! - A **queue** holds, in order of arrival, the requests that wait for the same limiters.
//! - The **scheduler** keeps the queues. Whoever polls, settles or drops a call advances it, and so
//!   does a timer.
//! - A **turn** is the scheduler's offer to the first request of a queue, once all its limiters have
//!   room. It reserves nothing, and passes on unless the request's future is polled.
//! - A **slot** is what others wait for until its request ends. A limiter's **watchdog** lends the
//!   slots of calls that are not being polled, and has their unread bodies read ahead.
//!
//! No layer knows whether another of ours is below it. So each takes its permit and leaves it on the
//! request. A layer below that has to wait gives back the permits from above, and then waits for the
//! limiters of all the layers at once.
//!
//! Locks are taken in the order scheduler, permit, limiter. Hooks and wakers run with none held.

mod attempt;
mod body;
pub(crate) mod deadline;
mod demand;
mod future;
mod intent;
mod limit;
mod limiter;
mod permit;
mod queues;
mod refusal;
mod scheduler;
mod signer;
mod ticket;
mod timeout;
mod wait;
mod watchdog;

use std::sync::Arc;

use http::request::Parts;

pub(crate) use self::attempt::Retried;
pub(crate) use self::deadline::Timing;
pub(crate) use self::demand::{Common, Credential, Demand, History, Plan};
pub use self::future::LimitFuture;
pub(crate) use self::intent::{Intent, Journaled};
pub(crate) use self::limit::{Answer, Ending, Limit, News, Turn, Waiters};
pub(crate) use self::limiter::Limiter;
pub(crate) use self::permit::{Account, Backlog, Claim, Limits, Permit};
pub(crate) use self::queues::{Reach, next_number};
pub(crate) use self::scheduler::Scheduler;
pub(crate) use self::signer::{Exempt, Signed, Signer};
pub(crate) use self::wait::STALE;
use crate::HttpClient;

/// Admits a request, readies the client, sends, and classifies what comes back.
#[derive(Clone)]
pub(crate) struct Admission<S> {
    limits: Arc<dyn Limits>,
    client: S,
    /// The same for its clones, whose clients are ready or not together.
    id: u64,
}

impl<S> Admission<S> {
    pub(crate) fn new(limits: Arc<dyn Limits>, client: S) -> Self {
        Self { limits, client, id: next_number() }
    }

    #[cfg(any(feature = "client", feature = "reqwest"))]
    pub(crate) fn map<T>(self, client: impl FnOnce(S) -> T) -> Admission<T> {
        Admission { limits: self.limits, client: client(self.client), id: self.id }
    }

    /// A future that has no attempt to make yet.
    #[inline]
    pub(crate) fn idle<B, F, R>(&self) -> LimitFuture<S, B, F, R>
    where
        S: Clone,
    {
        LimitFuture::idle(self.clone())
    }

    #[inline]
    pub(crate) fn send<B>(
        &self,
        request: Parts,
        body: B,
    ) -> LimitFuture<S, B, S::Future, S::ResponseBody>
    where
        S: HttpClient<B>,
    {
        LimitFuture::new(self.clone(), request, body)
    }
}
