//! The order of those who wait. This reads no clock.
//!
//! A queue stands in the line of one limiter that blocks its first request, and in no other, so it
//! holds up nobody who could go. Only the first queue of a line is reviewed when the limiter changes,
//! so the work of an admission does not grow with the number of waiters.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::MappedMutexGuard;
use smallvec::SmallVec;
use tower_headway_core::{Moment, Verdict};

use super::watchdog::{Holder, Pulse, ROUND};

/// How long a turn holds up others unless it is taken. It is two ticks of tokio's timer, which is
/// within what a token bucket makes up for.
const TURN: Duration = Duration::from_millis(2);
/// A call that has come back after missing so many turns is late, and its next turn waits for it.
const MISSES: u32 = 2;
/// The longest that a turn waits so. A later one has been left alone.
const MOST_LATENESS: Duration = Duration::from_millis(2048);
/// Such turns hold up others for at most one part in this many of the time.
const LATE_SHARE: u32 = 10;
/// The longest that calls which have all been late wait for the first of them. A shorter time would wake
/// the whole of a stream whenever its consumer is busy.
const MOST_AMONG_LATE: Duration = Duration::from_millis(128);
/// How many live calls may pass batch work before it is owed a turn.
const PATIENCE: u32 = 9;
/// After this many moves between lines, a request is being overtaken at each limiter in turn.
const BOUNCES: u32 = 2;
/// The most requests that are woken ahead of their turns while a queue drains.
const MOST_AHEAD: usize = 64;
/// News for all stops after so many queues that it does not concern. The rest hear it at the front.
const MOST_UNCONCERNED: usize = 16;

/// A number that is greater than all before it. There is one sequence for the process, since layers
/// that were built apart may come to share a scheduler.
pub(crate) fn next_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Who must hear that a limiter has changed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Those who are next, since it may have room.
    #[default]
    Next,
    /// All who need it, wherever they stand, since it may now refuse them.
    All,
}

/// One line at one limiter.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Line {
    pub(super) limiter: u64,
    pub(super) number: u64,
}

/// What one limiter says to one request.
#[derive(Clone, Copy)]
pub(super) struct Need {
    pub(super) line: Line,
    pub(super) verdict: Verdict,
    /// When to [`watch`](Waiter::watch) the holders of its slots.
    pub(super) watch_at: Moment,
}

impl Need {
    /// When the limiter has room, whoever is next.
    pub(super) fn opens(&self, now: Moment) -> Moment {
        match self.verdict {
            Verdict::Go => now,
            Verdict::Wait(at) | Verdict::Hold(_, at) | Verdict::Refuse(_, at) => at,
        }
    }
}

pub(super) type Needs = SmallVec<[Need; 4]>;

/// A request, as its queue sees it.
pub(super) trait Waiter: Send + Sync {
    fn needs(&self, now: Moment) -> Needs;

    /// Whether it should have a turn whatever its limiters say: its plan is outdated, or it is paying,
    /// and those behind it are to share the round trip.
    fn is_due(&self) -> bool;

    fn pulse(&self) -> MappedMutexGuard<'_, Pulse>;

    /// Adds the holders that the watchdog of one of its limiters is to check on, and says when to come again.
    fn watch(&self, now: Moment, limiter: u64, holders: &mut Vec<Weak<dyn Holder>>) -> Moment;
}

/// What the requests of one queue have in common, beside their limiters.
#[derive(Clone, Copy, Default, Hash)]
pub(super) struct Party {
    /// A digest of their routes, priorities and tenant.
    pub(super) id: u64,
    pub(super) batch: bool,
    /// Whether part of a limit is kept for live calls.
    pub(super) has_reserve: bool,
    /// Whether the queue goes to the back of the line after each turn, as a tenant's does.
    pub(super) takes_turns: bool,
    /// How long they may need to answer a wake.
    pub(super) lateness: Duration,
}

impl Party {
    fn class(&self) -> Class {
        if self.batch { Class::Batch } else { Class::Live }
    }
}

/// A request's entry in a queue.
pub(super) struct Entry {
    /// The same for requests that agree in all but their rank and deadline.
    pub(super) queue: u64,
    pub(super) lines: SmallVec<[Line; 4]>,
    pub(super) party: Party,
    /// Its order of arrival, which it keeps when it is skipped.
    pub(super) rank: u64,
    pub(super) deadline: Moment,
}

/// Where a request stands.
pub(super) enum Standing {
    Turn,
    Behind {
        /// The limiter in whose line its queue stands.
        at: Option<u64>,
        queue_length: usize,
    },
}

/// What must wait until the scheduler's lock is released.
#[derive(Default)]
pub(super) struct Wakeups {
    pub(super) wakers: SmallVec<[Waker; 2]>,
    /// Those whom a watchdog is to check on.
    pub(super) holders: Vec<Weak<dyn Holder>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    /// Batch work that live calls have passed often enough.
    #[default]
    Owed,
    Live,
    Batch,
}

/// A queue's position. It is the same in every line, so that no two wait for each other.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Position {
    class: Class,
    rank: u64,
    /// Breaks ties alike in every run, which the id would not.
    age: u64,
    id: u64,
}

#[derive(Default)]
struct Queue {
    position: Position,
    party: Party,
    /// By rank.
    waiters: BTreeMap<u64, Arc<dyn Waiter>>,
    deadlines: BTreeSet<(Moment, u64)>,
    /// Every line that its requests must pass.
    lines: SmallVec<[Line; 4]>,
    /// Those that it stands in, the latest last.
    stands: SmallVec<[Line; 2]>,
    /// When it is next reviewed, if nothing changes.
    due: Moment,
    /// How many live calls have passed it since its last turn.
    passed_over: u32,
    /// How many it has let go since it was last blocked.
    streak: usize,
    first: First,
}

/// What has happened to a queue since its first request became that.
#[derive(Default)]
struct First {
    /// When it was offered its turn, and for how long that holds up others.
    turn: Option<(Moment, Duration)>,
    moves: u32,
    moved_at: Moment,
    /// Until when it also stands in the lines that it has come from.
    keeps_until: Moment,
}

impl Queue {
    /// What its first request waits for. Nothing, if that should have a turn for another reason: to
    /// learn that it is refused, or that it no longer belongs here.
    fn needs(&self, now: Moment) -> Needs {
        let Some(first) = self.waiters.values().next() else { return Needs::new() };
        let needs = first.needs(now);
        let waits = needs.iter().map(|need| &need.line).eq(&self.lines)
            && !needs.iter().any(|need| matches!(need.verdict, Verdict::Refuse(..)))
            && !first.is_due();
        if waits { needs } else { Needs::new() }
    }

    /// Whether a hold outlasts the soonest of its deadlines.
    fn is_held_too_long(&self, needs: &Needs) -> bool {
        let deadline = self.deadlines.first().map_or(Moment::NEVER, |(deadline, _)| *deadline);
        needs.iter().any(|need| matches!(need.verdict, Verdict::Hold(_, until) if deadline < until))
    }
}

#[derive(Default)]
pub(super) struct Queues {
    queues: HashMap<u64, Box<Queue>>,
    lines: BTreeSet<(Line, Position)>,
    /// Each limiter with the age and id of each queue that needs it.
    users: BTreeSet<(u64, u64, u64)>,
    /// The queues to review now, and later.
    stirred: BTreeSet<Position>,
    agenda: BTreeSet<(Moment, Position)>,
    /// When a turn may next hold up others for a late call.
    next_late_turn: Moment,
    pub(super) wakeups: Wakeups,
}

impl Queues {
    pub(super) fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    pub(super) fn next_due(&self) -> Moment {
        self.agenda.first().map_or(Moment::NEVER, |(due, _)| *due)
    }

    pub(super) fn length(&self, queue: u64) -> usize {
        self.queues.get(&queue).map_or(0, |queue| queue.waiters.len())
    }

    /// Takes in the queues of another scheduler, which has no limiter in common with this one.
    pub(super) fn absorb(&mut self, mut other: Self) {
        self.queues.extend(other.queues);
        self.lines.append(&mut other.lines);
        self.users.append(&mut other.users);
        self.agenda.append(&mut other.agenda);
    }

    /// Puts a request in its queue, unless it is there, and says where it stands. It may have `left`
    /// another.
    pub(super) fn ask(
        &mut self,
        now: Moment,
        entry: &Entry,
        waiter: Arc<dyn Waiter>,
        left: Option<&Entry>,
    ) -> Standing {
        if let Some(left) = left {
            self.remove(left, false);
        }
        let mut queue = self.queues.remove(&entry.queue).unwrap_or_else(|| self.open(entry));
        let is_new = queue.waiters.insert(entry.rank, waiter).is_none();
        if is_new && entry.deadline != Moment::NEVER {
            queue.deadlines.insert((entry.deadline, entry.rank));
        }
        let is_first = queue.waiters.keys().next() == Some(&entry.rank);
        if is_first && is_new && queue.waiters.len() > 1 {
            self.start_over(&mut queue, false);
        }
        self.stirred.extend(is_first.then_some(queue.position));
        self.queues.insert(entry.queue, queue);
        self.advance(now, false);
        match self.queues.get(&entry.queue) {
            Some(queue) if is_first && queue.first.turn.is_some() => Standing::Turn,
            queue => Standing::Behind {
                at: queue.and_then(|queue| Some(queue.stands.last()?.limiter)),
                queue_length: queue.map_or(0, |queue| queue.waiters.len()),
            },
        }
    }

    /// Takes a request out, because it is served or has given up.
    pub(super) fn leave(&mut self, now: Moment, entry: &Entry, is_served: bool) {
        self.remove(entry, is_served);
        self.advance(now, false);
    }

    fn remove(&mut self, entry: &Entry, is_served: bool) {
        if is_served && !entry.party.batch {
            entry.lines.iter().for_each(|line| self.pass_over_batch(*line));
        }
        let Some(mut queue) = self.queues.remove(&entry.queue) else { return };
        let was_first = queue.waiters.keys().next() == Some(&entry.rank);
        queue.waiters.remove(&entry.rank);
        queue.deadlines.remove(&(entry.deadline, entry.rank));
        if is_served || was_first {
            self.start_over(&mut queue, is_served);
        }
        self.keep(queue);
    }

    pub(super) fn hear(&mut self, now: Moment, changed: &[(u64, Reach)]) {
        for &(limiter, reach) in changed {
            let mut from = Line { limiter, number: 0 };
            while let Some(&(line, _)) = self.lines.range((from, Position::default())..).next()
                && line.limiter == limiter
            {
                self.stir(line);
                let Some(number) = line.number.checked_add(1) else { break };
                from.number = number;
            }
            if reach == Reach::All {
                self.stir_concerned(now, limiter);
            }
        }
        self.advance(now, false);
    }

    /// Finds the queues that a limiter now refuses or puts in another line.
    fn stir_concerned(&mut self, now: Moment, limiter: u64) {
        let users = self.users.range((limiter, 0, 0)..=(limiter, u64::MAX, u64::MAX));
        let mut unconcerned = 0;
        for queue in users.filter_map(|(.., id)| self.queues.get(id)) {
            let needs = queue.needs(now);
            if needs.is_empty() || queue.is_held_too_long(&needs) {
                self.stirred.insert(queue.position);
            } else if unconcerned == MOST_UNCONCERNED {
                break;
            } else {
                unconcerned += 1;
            }
        }
    }

    pub(super) fn review_all(&mut self, now: Moment) {
        self.stirred.extend(self.queues.values().map(|queue| queue.position));
        self.advance(now, false);
    }

    /// Reviews what has come due. Only this skips anyone: the timer runs behind the futures that were
    /// woken before it, so a busy runtime costs nobody a turn.
    pub(super) fn tick(&mut self, now: Moment) {
        let due = self.agenda.iter().take_while(|(due, _)| *due <= now);
        self.stirred.extend(due.map(|(_, position)| *position));
        self.advance(now, true);
    }

    fn advance(&mut self, now: Moment, is_tick: bool) {
        let mut skipped = 0;
        while let Some(Position { id, .. }) = self.stirred.pop_first() {
            let Some(mut queue) = self.queues.remove(&id) else { continue };
            let (before, patience) =
                (queue.waiters.len(), queue.party.lateness.clamp(TURN, MOST_AMONG_LATE));
            let mut lasts = queue.first.turn.map_or(TURN, |(_, lasts)| lasts);
            // Those that are taken out come back, with their rank, when they are next polled.
            while is_tick
                && let Some(first) = queue.waiters.first_entry()
                && first.get().pulse().is_skipped(now, patience.max(std::mem::take(&mut lasts)))
            {
                first.remove();
            }
            if queue.waiters.len() < before {
                skipped += before - queue.waiters.len();
                self.start_over(&mut queue, false);
            }
            let needs = queue.needs(now);
            match self.obstacle(now, &queue, &needs) {
                Some((need, ahead)) => self.block(now, &mut queue, need, ahead),
                None => self.offer(now, &mut queue, is_tick, &mut skipped),
            }
            // Those whose deadline a hold outlasts wake, and refuse themselves.
            while queue.is_held_too_long(&needs)
                && let Some((_, rank)) = queue.deadlines.pop_first()
            {
                self.wakeups
                    .wakers
                    .extend(queue.waiters.get(&rank).and_then(|one| one.pulse().wake(now)));
            }
            self.keep(queue);
        }
    }

    /// The limiter that a queue has to wait for, and the class of any queue ahead of it there.
    fn obstacle(&self, now: Moment, queue: &Queue, needs: &Needs) -> Option<(Need, Option<Class>)> {
        let blocking = needs.iter().filter_map(|need| {
            let ahead = self.ahead(now, need.line, queue.position);
            (ahead.is_some() || need.verdict != Verdict::Go).then_some((*need, ahead))
        });
        blocking.max_by_key(|(need, _)| {
            let Queue { stands, .. } = queue;
            (stands.last() == Some(&need.line), stands.contains(&need.line), need.opens(now))
        })
    }

    fn block(&mut self, now: Moment, queue: &mut Queue, mut need: Need, ahead: Option<Class>) {
        (queue.first.turn, queue.streak) = (None, 0);
        self.stand(now, queue, &need);
        if ahead.is_none()
            && need.watch_at <= now
            && let Some(first) = queue.waiters.values().next()
        {
            need.watch_at = first.watch(now, need.line.limiter, &mut self.wakeups.holders);
        }
        let due = match ahead {
            None => need.opens(now).min(need.watch_at),
            // Batch work that is owed a turn may cease to fit, and nothing would tell us.
            Some(Class::Owed) if queue.party.has_reserve && queue.position.class != Class::Owed => {
                now + TURN
            }
            Some(_) => Moment::NEVER,
        };
        let kept = if queue.stands.len() > 1 { queue.first.keeps_until } else { Moment::NEVER };
        self.schedule(queue, due.min(kept));
    }

    /// Gives a queue's first request its turn. A queue that does not take it leaves its line, and holds
    /// up only its own requests, which are as late as that one or wait for the same client.
    fn offer(&mut self, now: Moment, queue: &mut Queue, is_tick: bool, skipped: &mut usize) {
        let is_new = queue.first.turn.is_none();
        if !(is_new || (is_tick && queue.due <= now)) {
            return;
        }
        let Some(first) = queue.waiters.values().next().cloned() else { return };
        let mut pulse = first.pulse();
        let (since, lasts) = *queue.first.turn.get_or_insert_with(|| {
            let is_late =
                pulse.missed >= MISSES && (TURN..=MOST_LATENESS).contains(&queue.party.lateness);
            if !is_late || now < self.next_late_turn {
                return (now, TURN);
            }
            self.next_late_turn = now + queue.party.lateness * LATE_SHARE;
            (now, queue.party.lateness)
        });
        // One that is polled and does not go is waiting for its client, or paying.
        let has_missed = is_tick
            && (pulse.is_skipped(now, lasts) || now >= since + lasts)
            && !queue.stands.is_empty();
        pulse.missed += u32::from(has_missed);
        *skipped += usize::from(has_missed && pulse.silence(now).is_some());
        drop(pulse);
        self.schedule(queue, now + now.since(since).clamp(TURN, ROUND));
        if has_missed {
            self.vacate(queue, 0);
        }
        // Futures are left alone in crowds. Waking twice as many as have just been skipped finds the
        // end of a crowd in a few rounds.
        let behind = queue.stands.last().into_iter().flat_map(|line| self.line(*line, Class::Owed));
        let behind =
            behind.filter_map(|position| self.queues.get(&position.id).map(|queue| &**queue));
        let crowd = [&*queue].into_iter().chain(behind).flat_map(|queue| queue.waiters.values());
        // Likewise each that goes wakes two more, or a busy runtime would let one go in each of its rounds.
        let next =
            queue.waiters.values().take(queue.streak + 1).skip(queue.streak.saturating_sub(1));
        let woken = crowd.take((*skipped * 2).max(1)).chain(next.filter(|_| queue.streak > 0));
        let mut wakers = SmallVec::<[_; 2]>::new();
        woken.for_each(|waiter| wakers.extend(waiter.pulse().wake(now)));
        self.wakeups.wakers.append(&mut wakers);
    }

    /// Puts a queue in the line of `need`, and takes it out of the others.
    fn stand(&mut self, now: Moment, queue: &mut Queue, need: &Need) {
        let first = &mut queue.first;
        if queue.stands.last() != Some(&need.line) {
            // Two busy limiters may never have room at the same moment. So one who has been sent back
            // and forth keeps the place that it has waited for, unless the other wait is known to be longer.
            let waited = now.since(first.moved_at);
            let keeps = first.moves >= BOUNCES
                && need.verdict != Verdict::Go
                && (need.opens(now) <= now + waited || need.opens(now) == Moment::NEVER);
            first.keeps_until = if keeps { now + waited * 2 } else { now };
            (first.moves, first.moved_at) = (first.moves + 1, now);
            queue.stands.retain(|line| *line != need.line);
            queue.stands.push(need.line);
            self.lines.insert((need.line, queue.position));
        }
        if now >= first.keeps_until {
            self.vacate(queue, 1);
        }
    }

    /// Takes a queue out of all lines but the `kept` latest.
    fn vacate(&mut self, queue: &mut Queue, kept: usize) {
        while queue.stands.len() > kept {
            let line = queue.stands.remove(0);
            self.lines.remove(&(line, queue.position));
            self.stir(line);
        }
    }

    /// The queues in a line, from the first of `class` on.
    fn line(&self, line: Line, class: Class) -> impl Iterator<Item = Position> {
        let onward = self.lines.range((line, Position { class, ..Position::default() })..);
        onward.take_while(move |(other, _)| *other == line).map(|(_, position)| *position)
    }

    /// The first queue of a line that is owed a turn, and the first that is not.
    fn fronts(&self, line: Line) -> [Option<Position>; 2] {
        match self.line(line, Class::Owed).next() {
            Some(owed) if owed.class == Class::Owed => {
                [Some(owed), self.line(line, Class::Live).next()]
            }
            first => [None, first],
        }
    }

    /// The class of a queue that goes before `own`. One that is owed a turn but does not fit beside the
    /// live reserve holds up only its own class.
    fn ahead(&self, now: Moment, line: Line, own: Position) -> Option<Class> {
        let fits = |id| {
            let queue = self.queues.get(&id).filter(|queue| queue.party.has_reserve);
            let needs = queue.map(|queue| queue.needs(now)).unwrap_or_default();
            needs.iter().all(|need| need.line != line || need.verdict == Verdict::Go)
        };
        let goes_before = |other: &Position| {
            *other < own
                && (other.class != Class::Owed || own.class == Class::Owed || fits(other.id))
        };
        self.fronts(line).into_iter().flatten().find(goes_before).map(|other| other.class)
    }

    fn stir(&mut self, line: Line) {
        self.stirred.extend(self.fronts(line).into_iter().flatten());
    }

    fn pass_over_batch(&mut self, line: Line) {
        let Some(position) = self.line(line, Class::Batch).next() else { return };
        let Some(mut queue) = self.queues.remove(&position.id) else { return };
        queue.passed_over += 1;
        if queue.passed_over >= PATIENCE {
            self.move_to(&mut queue, Position { class: Class::Owed, ..position });
        }
        self.keep(queue);
    }

    fn open(&mut self, entry: &Entry) -> Box<Queue> {
        let &Entry { queue: id, party, rank, .. } = entry;
        let (class, age) = (party.class(), next_number());
        self.users.extend(entry.lines.iter().map(|line| (line.limiter, age, id)));
        let (position, lines) = (Position { class, rank, age, id }, entry.lines.clone());
        Box::new(Queue { position, party, lines, ..Queue::default() })
    }

    /// Gives a queue the position of its new first request. It stays in its line, so that no newcomer
    /// slips in between two of its requests, and loses nothing unless it has been served.
    fn start_over(&mut self, queue: &mut Queue, is_served: bool) {
        let Some(&first) = queue.waiters.keys().next() else { return };
        queue.first = First::default();
        let mut position = queue.position;
        if is_served {
            position.class = queue.party.class();
            (queue.passed_over, queue.streak) = (0, MOST_AHEAD.min(queue.streak + 1));
        }
        // Beside a tenant, requests that name none take turns too.
        let next = queue.stands.last().and_then(|line| {
            self.line(*line, position.class).find_map(|other| self.queues.get(&other.id))
        });
        if !(queue.party.takes_turns || next.is_some_and(|next| next.party.takes_turns)) {
            position.rank = first;
        } else if is_served {
            position.rank = next_number();
        }
        self.move_to(queue, position);
    }

    fn move_to(&mut self, queue: &mut Queue, position: Position) {
        let due = queue.due;
        self.schedule(queue, Moment::NEVER);
        for line in &queue.stands {
            self.lines.remove(&(*line, queue.position));
            self.lines.insert((*line, position));
            self.stir(*line);
        }
        queue.position = position;
        // A turn that it has been offered must still pass on.
        if queue.first.turn.is_some() {
            self.schedule(queue, due);
        }
        self.stirred.insert(position);
    }

    fn schedule(&mut self, queue: &mut Queue, due: Moment) {
        let old = std::mem::replace(&mut queue.due, due);
        if old != Moment::NEVER {
            self.agenda.remove(&(old, queue.position));
        }
        if due != Moment::NEVER {
            self.agenda.insert((due, queue.position));
        }
    }

    /// Puts a queue back, or ends it if nobody is left.
    fn keep(&mut self, mut queue: Box<Queue>) {
        let Position { age, id, .. } = queue.position;
        if !queue.waiters.is_empty() {
            self.queues.insert(id, queue);
            return;
        }
        self.schedule(&mut queue, Moment::NEVER);
        for line in &queue.lines {
            self.users.remove(&(line.limiter, age, id));
        }
        self.vacate(&mut queue, 0);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;

    use parking_lot::{Mutex, MutexGuard};

    use super::*;

    const LINE: Line = Line { limiter: 1, number: 0 };

    /// It waits for a limiter that stays shut, and counts how often it is asked.
    #[derive(Default)]
    struct Tenant {
        pulse: Mutex<Pulse>,
        asked: AtomicUsize,
    }

    impl Waiter for Tenant {
        fn needs(&self, _: Moment) -> Needs {
            self.asked.fetch_add(1, Ordering::Relaxed);
            let verdict = Verdict::Wait(Moment::NEVER);
            [Need { line: LINE, verdict, watch_at: Moment::NEVER }].into_iter().collect()
        }

        fn is_due(&self) -> bool {
            false
        }

        fn pulse(&self) -> MappedMutexGuard<'_, Pulse> {
            MutexGuard::map(self.pulse.lock(), |pulse| pulse)
        }

        fn watch(&self, _: Moment, _: u64, _: &mut Vec<Weak<dyn Holder>>) -> Moment {
            Moment::NEVER
        }
    }

    #[test]
    fn the_work_of_a_throttle_does_not_grow_with_the_tenants_that_wait() {
        let work = |tenants: u64| {
            let (mut queues, tenant) = (Queues::default(), Arc::new(Tenant::default()));
            for id in 0..tenants {
                let party = Party { id, takes_turns: true, ..Party::default() };
                let lines = [LINE].into_iter().collect();
                let entry = Entry { queue: id, lines, party, rank: id, deadline: Moment::NEVER };
                queues.ask(Moment::START, &entry, tenant.clone(), None);
            }
            tenant.asked.store(0, Ordering::Relaxed);
            for _ in 0..400 {
                queues.hear(Moment::START, &[(LINE.limiter, Reach::All)]);
            }
            tenant.asked.load(Ordering::Relaxed)
        };
        assert!(work(40) >= 400);
        assert_eq!(work(4000), work(40));
    }
}
