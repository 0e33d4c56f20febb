//! A job for the tests that need a process of its own: `order-job POLICY URL COUNT TOKEN`.

use futures_util::future::try_join_all;
use tower::BoxError;
use tower_headway::client::Client;
use tower_headway::{ErrorKind, HeadwayLayer, Policy};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let [_, policy, url, count, token] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("expected four arguments".into());
    };
    let client = Client::new(HeadwayLayer::new(Policy::from_toml(policy)?))?;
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
