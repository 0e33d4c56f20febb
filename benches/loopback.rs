//! hyper's throughput over loopback through the whole stack, beside its own.
//!
//! The server has one thread and the client another. Short rounds alternate on the same connections.

mod support;

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::try_join_all;
use http::{Request, Response, Uri};
use http_body_util::BodyExt;
use hyper::server::conn::http1;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo};
use support::{get, median};
use tokio::net::TcpListener;
use tokio::time::Instant;
use tower::{BoxError, Layer, ServiceExt};
use tower_headway::{HeadwayLayer, HttpClient, RequestBody};

const CALLERS: usize = 32;
const ROUNDS: usize = 201;
const ROUND: Duration = Duration::from_millis(50);

#[tokio::main(flavor = "current_thread")]
async fn serve(listener: std::net::TcpListener) -> Result<(), BoxError> {
    let answer = async |_: Request<_>| {
        let mut response = Response::new(r#"{"id":1234,"name":"pear"}"#.to_owned());
        response
            .headers_mut()
            .insert("content-type", http::HeaderValue::from_static("application/json"));
        Ok::<_, Infallible>(response)
    };
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    loop {
        let socket = listener.accept().await?.0;
        socket.set_nodelay(true)?;
        tokio::spawn(
            http1::Builder::new()
                .serve_connection(TokioIo::new(socket), hyper::service::service_fn(answer)),
        );
    }
}

async fn throughput<S: HttpClient<RequestBody>>(client: &S, uri: &Uri) -> Result<f64, BoxError> {
    let start = Instant::now();
    let caller = |_| {
        let (mut client, uri) = (client.clone(), uri.clone());
        tokio::spawn(async move {
            let mut calls = 0;
            while start.elapsed() < ROUND {
                let call =
                    client.ready().await.map_err(Into::into)?.call(get(&uri).map(RequestBody::new));
                let mut body = std::pin::pin!(call.await.map_err(Into::into)?.into_body());
                while body.frame().await.is_some_and(|frame| frame.is_ok()) {}
                calls += 1;
            }
            Ok::<u32, BoxError>(calls)
        })
    };
    let calls: Result<u32, _> = try_join_all((0..CALLERS).map(caller)).await?.into_iter().sum();
    Ok(f64::from(calls?) / start.elapsed().as_secs_f64())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let uri = format!("http://{}/v1/items/1234", listener.local_addr()?).parse()?;
    std::thread::spawn(|| serve(listener));
    let mut tcp = HttpConnector::new();
    tcp.set_nodelay(true);
    let bare = Client::builder(TokioExecutor::new()).build(tcp);
    let ours = HeadwayLayer::default().layer(bare.clone());

    let (mut rates, mut ratios) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let theirs = throughput(&bare, &uri).await?;
        ratios.push(throughput(&ours, &uri).await? / theirs);
        rates.push(theirs);
    }
    println!(
        "bare hyper: {:.0} calls/s; through HeadwayLayer: {:.1}% of that",
        median(rates),
        median(ratios) * 100.0
    );
    Ok(())
}
