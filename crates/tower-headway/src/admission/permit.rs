//! What one attempt needs from the limits of one layer, and holds once it has taken it.

use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use http::request::Parts;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use smallvec::SmallVec;
use tower_headway_core::Moment;
use tower_headway_core::judge::Blame;

use super::demand::{Demand, History};
use super::limit::{Ending, News};
use super::limiter::{Changes, Hold, Limiter};
use super::queues::{Needs, Waiter, next_number};
use super::watchdog::{Holder, Pulse, ROUND};
use crate::{BoxFuture, Error, clock};

/// A permit older than this was held up on its way down, and is taken again.
const FRESH: Duration = Duration::from_millis(1);
/// How long a caller that has begun to read a body may leave it alone, and keep its slot.
const READERS_PAUSE: Duration = Duration::from_secs(10);

/// The limits of one layer.
pub(crate) trait Limits: Send + Sync {
    /// Finds the request's route, and the limiters that apply to it. Its `body` is read if the
    /// policy asks for that, and no layer above has.
    fn claim(&self, request: &mut Parts, body: &dyn Any) -> Result<Claim, Error>;
}

pub(crate) struct Claim {
    pub(crate) demand: Demand,
    pub(crate) limiters: SmallVec<[Arc<Limiter>; 3]>,
    /// Whether a configured limit tells the request's party from others, so that they take turns.
    pub(crate) takes_turns: bool,
    pub(crate) account: Option<Box<dyn Account>>,
}

impl Claim {
    #[inline]
    pub(crate) fn new(demand: Demand) -> Self {
        Self { demand, limiters: SmallVec::new(), takes_turns: false, account: None }
    }
}

/// How many more like a request are waiting behind it.
pub(crate) type Backlog = Box<dyn Fn() -> u64 + Send + Sync>;

/// What a permit owes outside this process, for limits that others share. It is paid once the
/// permit has been taken here.
pub(crate) trait Account: Any + Send {
    /// Whether it is paid, or can be without asking anyone.
    fn prepay(&mut self, now: Moment, demand: &Demand, has_turn: bool) -> bool;

    /// Asks on behalf of `permit` and those above it. After a `false`, the limiters say what to wait for.
    fn pay(
        &self,
        permit: Arc<Permit>,
        backlog: Backlog,
        waited: bool,
    ) -> BoxFuture<Result<bool, Error>>;

    /// Whether asking takes so long that the next request should not wait for the answer.
    fn is_far(&self) -> bool;

    /// Whether the limits have other names there than when it was opened, so that it must be opened anew.
    fn is_misaddressed(&self) -> bool;

    /// Frees what it holds for one limiter.
    fn free(&mut self, limiter: u64);

    /// Frees all that it holds, and counts as unpaid.
    fn cancel(&mut self);
}

/// A response body that holds a slot.
pub(super) trait Unread: Send + Sync {
    fn read_ahead(self: Arc<Self>);
}

pub(crate) struct Permit {
    pub(super) demand: Demand,
    pub(super) limiters: SmallVec<[Arc<Limiter>; 3]>,
    pub(super) takes_turns: bool,
    /// That of the nearest of our layers above.
    pub(super) above: Option<Arc<Permit>>,
    has_below: AtomicBool,
    /// Whether it was taken after its layer was done with it, for a request that goes on below.
    orphaned: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// For each limiter, once the permit is taken.
    holds: SmallVec<[Option<Hold>; 3]>,
    account: Option<Box<dyn Account>>,
    rank: Option<u64>,
    pulse: Pulse,
    body: Option<Weak<dyn Unread>>,
    /// Whether the caller has taken a frame of the body.
    is_being_read: bool,
    /// Whether its layer is done with it. What is below may keep the request for longer.
    ended: bool,
}

pub(super) struct Settled {
    /// Whether it still holds a slot, for the body.
    pub(super) lasts: bool,
    pub(super) blame: Option<Blame>,
}

/// Carries a permit down in the request's extensions.
#[derive(Clone)]
struct Above(Arc<Permit>);

impl Permit {
    /// The permit that a layer above has left on a request. A layer in between may send copies of
    /// the request, of which only the first gets it.
    #[inline]
    pub(super) fn adopt(request: &Parts) -> Option<Arc<Self>> {
        let Above(above) = request.extensions.get()?;
        (!above.has_below.swap(true, Ordering::Relaxed)).then(|| above.clone())
    }

    /// What a retry layer above has said of the request's call.
    #[inline]
    pub(super) fn history_on(request: &Parts) -> History {
        request.extensions.get().map(|Above(above)| above.demand.history).unwrap_or_default()
    }

    #[inline]
    pub(super) fn new(claim: Claim, above: Option<Arc<Self>>) -> Arc<Self> {
        let Claim { demand, mut limiters, takes_turns, account } = claim;
        // One layer may stand twice in a stack. A request that waited for itself would never go.
        for above in above.iter().flat_map(Self::chain) {
            for other in &above.limiters {
                if let Some(own) = limiters.iter().position(|own| own.id == other.id) {
                    limiters.remove(own);
                }
            }
        }
        let state = Mutex::new(State { account, ..State::default() });
        Arc::new(Self {
            demand,
            limiters,
            takes_turns,
            above,
            has_below: false.into(),
            orphaned: false.into(),
            state,
        })
    }

    #[inline]
    pub(super) fn leave_on(self: &Arc<Self>, request: &mut Parts) {
        match request.extensions.get_mut() {
            Some(Above(above)) => *above = self.clone(),
            None => drop(request.extensions.insert(Above(self.clone()))),
        }
    }

    /// Whether another of our layers has taken the request over.
    pub(super) fn has_below(&self) -> bool {
        self.has_below.load(Ordering::Relaxed)
    }

    /// This permit, and those above it.
    #[inline]
    pub(super) fn chain(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        std::iter::successors(Some(self), |permit| permit.above.as_ref())
    }

    /// The limiters of this permit and of those above it, each with what is asked of it.
    pub(super) fn all_limiters(&self) -> impl Iterator<Item = (&Arc<Limiter>, &Demand)> {
        let chain =
            [self].into_iter().chain(self.above.iter().flat_map(Self::chain).map(|above| &**above));
        chain.flat_map(|permit| permit.limiters.iter().map(|own| (own, &permit.demand)))
    }

    /// The request's order of arrival, which it gets in the first layer where it waits.
    pub(super) fn rank(self: &Arc<Self>, known: Option<u64>) -> u64 {
        let above = || self.chain().find_map(|permit| permit.state.lock().rank);
        let rank = known.or(self.demand.history.rank).or_else(above).unwrap_or_else(next_number);
        *self.state.lock().rank.insert(rank)
    }

    #[inline]
    fn change<T>(&self, change: impl FnOnce(&mut State, &mut Changes) -> T) -> T {
        let mut changes = Changes::default();
        let mut state = self.state.lock();
        change(&mut state, &mut changes)
    }

    /// Takes from every limiter, or from none.
    #[inline]
    pub(super) fn take(&self, now: Moment, has_turn: bool) -> bool {
        let taken = {
            let mut state = self.state.lock();
            self.orphaned.store(state.ended, Ordering::Relaxed);
            let take = |limiter: &Arc<Limiter>| {
                let hold = limiter.try_take(now, &self.demand, has_turn);
                state.holds.push(hold);
                hold.is_some()
            };
            self.limiters.iter().all(take)
        };
        if !taken {
            self.give_back(now);
        }
        taken
    }

    /// Undoes `take`. What the account has paid stays good for a moment.
    fn give_back(&self, now: Moment) {
        self.change(|state, changes| {
            for (limiter, hold) in self.limiters.iter().zip(state.holds.drain(..)) {
                hold.into_iter()
                    .for_each(|hold| limiter.give_back(now, hold, &self.demand, changes));
            }
        });
    }

    /// The same for this permit and those above it.
    pub(super) fn give_back_all(self: &Arc<Self>) {
        for permit in self.chain().filter(|permit| !permit.state.lock().holds.is_empty()) {
            permit.give_back(clock::now());
        }
    }

    /// Gives back all that this permit and those above it hold, here and elsewhere.
    pub(super) fn release_all(self: &Arc<Self>) {
        self.give_back_all();
        self.each_account(|account, _| account.cancel());
    }

    /// When it was taken, if it holds anything.
    #[inline]
    pub(super) fn taken_at(&self) -> Option<Moment> {
        self.state.lock().holds.iter().flatten().next().map(|hold| hold.receipt.at())
    }

    /// Whether the permits from above were taken just now.
    #[inline]
    pub(super) fn is_fresh(self: &Arc<Self>, now: Moment) -> bool {
        let mut above = self.chain().skip(1).filter(|above| !above.limiters.is_empty());
        above.all(|above| above.taken_at().is_none_or(|at| now.since(at) <= FRESH))
    }

    /// Visits the account of this permit and of each above it.
    #[inline]
    pub(crate) fn each_account(self: &Arc<Self>, mut visit: impl FnMut(&mut dyn Account, &Demand)) {
        for permit in self.chain().filter(|permit| permit.demand.plan.sharing.is_some()) {
            if let Some(account) = &mut permit.state.lock().account {
                visit(&mut **account, &permit.demand);
            }
        }
    }

    #[inline]
    pub(super) fn prepay(self: &Arc<Self>, now: Moment, has_turn: bool) -> bool {
        let mut paid = true;
        self.each_account(|account, demand| paid &= account.prepay(now, demand, has_turn));
        paid
    }

    pub(crate) fn is_misaddressed(&self) -> bool {
        self.state.lock().account.as_ref().is_some_and(|account| account.is_misaddressed())
    }

    /// Tells the limiters how the attempt ended.
    #[inline]
    pub(super) fn settle(&self, now: Moment, ending: &Ending<'_>) -> Settled {
        let mut all = News::default();
        let lasts = self.change(|State { holds, account, ended, .. }, changes| {
            for (limiter, held) in self.limiters.iter().zip(&mut *holds) {
                let Some(hold) = held else { continue };
                let (mut news, lasts) = limiter.settle(now, hold, &self.demand, ending, changes);
                if !lasts {
                    *held = None;
                    account.iter_mut().for_each(|account| account.free(limiter.id));
                }
                if !news.events.is_empty() {
                    all.events.append(&mut news.events);
                }
                all.blame = all.blame.max(news.blame);
            }
            *ended = true;
            holds.iter().any(Option::is_some)
        });
        all.events.iter().for_each(|event| self.demand.emit(event));
        for above in self.above.iter().flat_map(Self::chain) {
            if above.orphaned.load(Ordering::Relaxed) {
                above.abandon();
            }
        }
        Settled { lasts, blame: all.blame }
    }

    /// Frees whatever a request that was sent still holds.
    pub(super) fn abandon(&self) {
        self.settle(clock::now(), &Ending::Abandoned);
    }

    pub(super) fn is_waited_for(&self) -> bool {
        let State { holds, .. } = &*self.state.lock();
        self.limiters
            .iter()
            .zip(holds)
            .any(|(limiter, hold)| hold.is_some() && limiter.is_waited_for())
    }

    /// Notes that the call or its body is being polled, so that it keeps its slots.
    #[inline]
    pub(super) fn beat(self: &Arc<Self>, waker: &Waker) {
        self.change(|state, changes| {
            state.pulse.beat(waker);
            self.keep(state, changes);
        });
    }

    pub(super) fn note_reading(&self) {
        self.state.lock().is_being_read = true;
    }

    /// Has the watchdogs look after the slots that it has taken since its last beat.
    pub(super) fn keep_slots(self: &Arc<Self>) {
        // Nobody is left to poll an orphan, whose slots end with the attempt below.
        if !self.orphaned.load(Ordering::Relaxed) {
            self.change(|state, changes| self.keep(state, changes));
        }
    }

    #[inline]
    fn keep(self: &Arc<Self>, state: &mut State, changes: &mut Changes) {
        for (limiter, hold) in self.limiters.iter().zip(&mut state.holds) {
            if let Some(hold) = hold {
                limiter.keep(hold, &self.demand, self, changes);
            }
        }
    }

    pub(super) fn set_body(&self, body: Weak<dyn Unread>) {
        self.change(|state, changes| {
            state.body = Some(body);
            for (limiter, hold) in self.limiters.iter().zip(&state.holds) {
                if let Some(hold) = hold {
                    limiter.add_unread(hold, changes);
                }
            }
        });
    }
}

impl Waiter for Permit {
    fn needs(&self, now: Moment) -> Needs {
        let mut needs = Needs::new();
        self.all_limiters().for_each(|(limiter, demand)| needs.push(limiter.need(now, demand)));
        needs
    }

    fn is_due(&self) -> bool {
        self.demand.is_outdated() || self.taken_at().is_some()
    }

    fn pulse(&self) -> MappedMutexGuard<'_, Pulse> {
        MutexGuard::map(self.state.lock(), |state| &mut state.pulse)
    }

    fn watch(&self, now: Moment, id: u64, holders: &mut Vec<Weak<dyn Holder>>) -> Moment {
        let limiter = self.all_limiters().find(|(limiter, _)| limiter.id == id);
        limiter.map_or(Moment::NEVER, |(limiter, _)| limiter.watch(now, holders))
    }
}

impl Holder for Permit {
    fn check_on(&self, now: Moment) {
        let (waker, body) = self.change(|state, changes| {
            // Half a round, since the timer that brings this one may be less late than the last.
            let patience = if state.is_being_read { READERS_PAUSE } else { ROUND / 2 };
            if state.pulse.silence(now).is_some_and(|silence| silence >= patience) {
                for (limiter, hold) in self.limiters.iter().zip(&mut state.holds) {
                    if let Some(hold) = hold
                        && limiter.lend(hold, &self.demand, changes)
                        && let Some(account) = &mut state.account
                    {
                        account.free(limiter.id);
                    }
                }
            }
            (state.pulse.wake(now), state.body.as_ref().and_then(Weak::upgrade))
        });
        if let Some(waker) = waker {
            waker.wake();
        }
        if let Some(body) = body {
            body.read_ahead();
        }
    }
}
