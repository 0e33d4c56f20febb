//! How a layer lets those below it take back what it has granted.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::time::Duration;

use http::request::Parts;
use parking_lot::Mutex;
use tower_headway_core::Moment;

use super::{Gate, Pass, Stage};

/// A grant older than this was held up on its way down, and is decided again.
const FRESH: Duration = Duration::from_millis(1);

/// A pass that the layers below can reach.
struct Lent {
    /// Its owner empties this when the attempt ends.
    pass: Mutex<Option<Pass>>,
    above: Above,
    stage: Arc<Stage>,
    /// A layer in between may send a copy of the request. The grants are spent on the first.
    taken: AtomicBool,
}

/// The owner's end. Dropping it frees the pass, even if something below keeps the request.
pub(super) struct Loan(Arc<Lent>);

impl Loan {
    pub(super) fn recall(&self) -> Option<Pass> {
        self.0.pass.lock().take()
    }

    pub(super) fn with<T>(&self, visit: impl FnOnce(&mut Pass) -> T) -> Option<T> {
        self.0.pass.lock().as_mut().map(visit)
    }

    pub(super) fn above(&self) -> &Above {
        &self.0.above
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        *self.0.pass.lock() = None;
    }
}

/// The grants of the layers above, which travel in the request's extensions.
#[derive(Clone, Default)]
pub(super) struct Above {
    nearest: Option<Arc<Lent>>,
    /// The request's place in the order of arrival, if it has had to wait.
    pub(super) ticket: Option<u64>,
}

impl Above {
    #[inline]
    pub(super) fn take_from(request: &mut Parts) -> Self {
        if request.extensions.is_empty() {
            return Self::default();
        }
        let Some(lent) = request.extensions.remove::<Arc<Lent>>() else { return Self::default() };
        lent.stage.below.0.store(Below::PRESENT, Ordering::Relaxed);
        if lent.taken.swap(true, Ordering::Relaxed) {
            return Self::default();
        }
        Self { ticket: lent.above.ticket, nearest: Some(lent) }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.nearest.is_none()
    }

    /// From the outermost layer in.
    #[inline]
    pub(super) fn each_pass(&self, mut visit: impl FnMut(&mut Pass)) {
        fn walk(lent: &Lent, visit: &mut dyn FnMut(&mut Pass)) {
            lent.above.nearest.iter().for_each(|above| walk(above, visit));
            lent.pass.lock().iter_mut().for_each(visit);
        }
        self.nearest.iter().for_each(|lent| walk(lent, &mut visit));
    }

    pub(super) fn give_back(&self, now: Moment) {
        self.each_pass(|pass| pass.release(now));
    }

    pub(super) fn claims(&self, gate: &Arc<Gate>) -> bool {
        let mut any = false;
        self.each_pass(|pass| any |= pass.has_claim_on(gate));
        any
    }

    #[inline]
    pub(super) fn is_fresh(&self, now: Moment) -> bool {
        let mut fresh = true;
        self.each_pass(|pass| fresh &= pass.granted_at().is_none_or(|at| now.since(at) <= FRESH));
        fresh
    }

    /// Whether a layer below may want these grants and `pass`.
    #[inline]
    pub(super) fn is_wanted_below(&self, pass: &Pass, stage: &Stage) -> bool {
        let last = self.ticket.is_none() && stage.below.is_absent();
        !(self.is_empty() && (last || pass.claims.is_empty()))
    }

    /// Leaves all the grants on the request.
    pub(super) fn lend(&self, pass: Pass, stage: &Arc<Stage>, request: &mut Parts) -> Loan {
        let (pass, taken) = (Mutex::new(Some(pass)), AtomicBool::new(false));
        let lent = Arc::new(Lent { pass, above: self.clone(), stage: stage.clone(), taken });
        request.extensions.insert(lent.clone());
        Loan(lent)
    }
}

/// Whether a stage has one of ours below it. Leaving grants on a request allocates, so a stage that
/// has seen a response come back with its grants untouched leaves them only on requests that waited.
#[derive(Default)]
pub(super) struct Below(AtomicU8);

impl Below {
    const UNKNOWN: u8 = 0;
    const PRESENT: u8 = 1;
    const ABSENT: u8 = 2;

    #[inline]
    pub(super) fn is_absent(&self) -> bool {
        self.0.load(Ordering::Relaxed) == Self::ABSENT
    }

    #[inline]
    pub(super) fn note_response(&self) {
        if self.0.load(Ordering::Relaxed) == Self::UNKNOWN {
            let _ = self.0.compare_exchange(
                Self::UNKNOWN,
                Self::ABSENT,
                Ordering::Relaxed,
                Ordering::Relaxed,
            );
        }
    }
}
