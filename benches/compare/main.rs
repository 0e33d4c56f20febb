//! The same jobs through four ways of calling a rate-limited API, on real sockets and the real clock.
//! It prints a table, and draws `docs/comparison.svg`.

mod chart;
mod clients;
mod jobs;
#[path = "../support/mod.rs"]
mod support;

use futures_util::future::try_join_all;
use tower::BoxError;

use self::clients::Contender;
use self::jobs::Job;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    println!("| job | client | failed | doubled | 429s | time |\n|---|---|--:|--:|--:|--:|");
    let mut results = Vec::new();
    for job in Job::ALL {
        // Each has a server of its own, and they mostly sleep.
        let scores = try_join_all(Contender::ALL.map(|contender| job.run(contender))).await?;
        for (place, (contender, score)) in Contender::ALL.iter().zip(&scores).enumerate() {
            let (title, name) = (if place == 0 { job.title() } else { "" }, contender.name());
            println!(
                "| {title} | {name} | {} | {} | {} | {:.2}× |",
                score.failed, score.doubled, score.throttled, score.time
            );
        }
        results.push((job, scores));
    }
    chart::draw(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/comparison.svg"), &results)
}
