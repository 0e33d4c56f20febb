//! A job for the tests that need a process of its own: `order-job POLICY URL COUNT TOKEN`.
//!
//! With `ORDER_JOB_WATCHED` set, it logs everything, and skips as many seconds as each line of its
//! input says.

use std::time::Duration;

use futures_util::future::try_join_all;
use tower::BoxError;
use tower_headway::client::Client;
use tower_headway::{ErrorKind, HeadwayLayer, Policy};

fn watch(client: &Client) {
    tracing::info!(?client);
    let (sender, mut skips) = tokio::sync::mpsc::unbounded_channel();
    std::thread::spawn(move || {
        for seconds in std::io::stdin().lines().map_while(|line| line.ok()?.parse().ok()) {
            let _ = sender.send(Duration::from_secs(seconds));
        }
        // The test has ended.
        std::process::exit(2);
    });
    tokio::spawn(async move {
        while let Some(skip) = skips.recv().await {
            // Left paused, the clock would run ahead whenever a socket is waited for.
            tokio::time::pause();
            tokio::time::advance(skip).await;
            tokio::time::resume();
        }
    });
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let [_, policy, url, count, token] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("expected four arguments".into());
    };
    let watched = std::env::var_os("ORDER_JOB_WATCHED").is_some();
    if watched {
        let logs = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE);
        logs.with_writer(std::io::stderr).init();
    }
    let client = Client::new(HeadwayLayer::new(Policy::from_toml(policy)?))?;
    if watched {
        watch(&client);
    }
    let place = async |order: u32| {
        let request = http::Request::post(url)
            .header("authorization", token)
            .header("idempotency-key", order);
        match client.send(request.body(order.to_string())?).await {
            Err(error) if error.kind() != ErrorKind::InDoubt => Err(BoxError::from(error)),
            _ => Ok(()),
        }
    };
    try_join_all((0..count.parse()?).map(place)).await.map(drop)
}
