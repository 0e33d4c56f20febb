//! The time that the layers add to a call, beside their peers, on one thread and on two.
//!
//! Short rounds of all contenders alternate, so that a busy moment of the machine falls on all alike.
//! With the start of a name as its argument, it runs that contender alone, for a profiler.

mod support;

use support::contenders::{self, BARE, Contender, Run};
use support::median;
use tokio::runtime::{Builder, Runtime};
use tokio::time::Instant;
use tower::BoxError;

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_time().build().expect("no runtime")
}

/// The nanoseconds from one call to the next, on `threads` threads together.
fn time(run: &Run, threads: u32, calls: u32) -> f64 {
    let start = Instant::now();
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| runtime().block_on(run(calls)));
        }
    });
    start.elapsed().as_nanos() as f64 / f64::from(threads * calls)
}

/// Each contender's median time, by its name.
fn race(all: &[Contender], threads: u32) -> impl Fn(&str) -> f64 {
    let round = |_| all.iter().map(|contender| time(&contender.run, threads, 100_000)).collect();
    let rounds: Vec<Vec<f64>> = (0..31).map(round).collect();
    move |name| {
        let place =
            all.iter().position(|contender| contender.name == name).expect("no such contender");
        median(rounds.iter().map(|round| round[place]).collect())
    }
}

fn main() -> Result<(), BoxError> {
    let all = contenders::all()?;
    if let Some(name) = std::env::args().skip(1).find(|argument| !argument.starts_with('-')) {
        let alone = all
            .iter()
            .find(|contender| contender.name.starts_with(&name))
            .ok_or("no such contender")?;
        println!("{:.0} ns a call", time(&alone.run, 1, 10_000_000));
        return Ok(());
    }
    let (one, two) = (race(&all, 1), race(&all, 2));
    let added = |name| one(name) - one(BARE);
    println!(
        "{:<48} {:>9} {:>8} {:>20} {:>8}",
        "", "added", "of peer", "calls/s, 2 threads", "of peer"
    );
    for &Contender { name, peer, .. } in &all {
        let ratio = |of: &dyn Fn(&'static str) -> f64| {
            peer.map_or(String::new(), |peer| format!("{:.2}x", of(name) / of(peer)))
        };
        let (time, rate) = (ratio(&added), ratio(&|name| 1.0 / two(name)));
        println!(
            "{name:<48} {:>6.0} ns {time:>8} {:>20.0} {rate:>8}",
            added(name),
            1e9 / two(name)
        );
    }
    Ok(())
}
