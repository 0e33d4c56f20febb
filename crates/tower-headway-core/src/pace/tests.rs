use super::*;

const START: Moment = Moment::START;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn spec(algorithm: Algorithm, rate: &str, burst: u64) -> Spec {
    Spec::new(algorithm, rate.parse().unwrap(), burst)
}

/// The times, in milliseconds, at which `count` requests that are answered at once are admitted.
fn admissions(spec: &Spec, count: usize) -> Vec<u128> {
    let (mut pacer, mut now) = (Pacer::new(spec), START);
    let mut admit = || {
        if let Verdict::Wait(at) = pacer.check(spec, now, 1) {
            now = at;
        }
        let receipt = pacer.take(spec, now, 1, true);
        pacer.settle(spec, now, receipt, 1, 1);
        now.since(START).as_millis()
    };
    (0..count).map(|_| admit()).collect()
}

#[test]
fn windows_admit_their_count_and_then_wait_out_the_period() {
    for algorithm in [Algorithm::SlidingWindow, Algorithm::FixedWindow] {
        assert_eq!(admissions(&spec(algorithm, "2/s", 1), 5), [0, 0, 1000, 1000, 2000]);
        assert_eq!(admissions(&spec(algorithm, "0.5/s", 1), 3), [0, 2000, 4000]);
    }
}

#[test]
fn a_window_dates_an_unanswered_request_by_its_latest_likely_arrival() {
    for algorithm in [Algorithm::SlidingWindow, Algorithm::FixedWindow] {
        let spec = spec(algorithm, "1/10s", 1);
        let mut pacer = Pacer::new(&spec);
        let receipt = pacer.take(&spec, START, 1, false);
        assert_eq!(pacer.check(&spec, START, 1), Verdict::Wait(START + ms(10_500)));
        pacer.settle(&spec, START + ms(80), receipt, 1, 1);
        assert_eq!(pacer.check(&spec, START, 1), Verdict::Wait(START + ms(10_080)));
    }
}

#[test]
fn an_old_token_does_not_return_behind_a_newer_one() {
    let spec = spec(Algorithm::TokenBucket, "10/s", 1);
    let mut pacer = Pacer::new(&spec);
    let old = pacer.take(&spec, START, 1, false);
    let now = START + ms(100);
    let new = pacer.take(&spec, now, 1, true);
    pacer.give_back(&spec, now, old, 1);
    assert_eq!(pacer.check(&spec, now, 1), Verdict::Wait(now + ms(100)));
    pacer.give_back(&spec, now, new, 1);
    assert_eq!(pacer.check(&spec, now, 1), Verdict::Go);
}

#[test]
fn new_figures_grant_no_fresh_burst() {
    let algorithms = [Algorithm::TokenBucket, Algorithm::SlidingWindow, Algorithm::FixedWindow];
    for (from, to) in algorithms.iter().flat_map(|from| algorithms.map(|to| (*from, to))) {
        let (old, new) = (spec(from, "10/s", 10), spec(to, "10/2s", 10));
        let mut pacer = Pacer::new(&old);
        pacer.take(&old, START, 7, false);
        pacer.convert(&old, &new, START);
        assert_eq!(pacer.available(&new, START), 3, "{from:?} to {to:?}");
    }
}

#[test]
fn a_long_log_merges_entries_without_admitting_more() {
    let spec = spec(Algorithm::SlidingWindow, "100000/h", 1);
    let mut pacer = Pacer::new(&spec);
    for sent in 0..100_000 {
        pacer.take(&spec, START + ms(sent * 10), 1, false);
    }
    let Verdict::Wait(at) = pacer.check(&spec, START + ms(1_000_000), 1) else {
        panic!("admitted")
    };
    assert!((ms(3_600_000)..ms(3_602_000)).contains(&at.since(START)), "{at:?}");
}

#[test]
fn what_goes_at_the_edge_of_a_fixed_window_counts_in_the_next_too() {
    let spec = spec(Algorithm::FixedWindow, "10/s", 1);
    let mut pacer = Pacer::new(&spec);
    pacer.take(&spec, START, 1, false);
    pacer.take(&spec, START + ms(1010), 9, false);
    assert_eq!(pacer.available(&spec, START + ms(1050)), 1);
    pacer.take(&spec, START + ms(1050), 1, true);
    assert_eq!(pacer.check(&spec, START + ms(1050), 1), Verdict::Wait(START + ms(2100)));
}
