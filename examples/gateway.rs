//! A reverse proxy that sends every request through the whole stack to one upstream, so that
//! programs in any language can share a policy.

mod support;

use std::future::ready;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::serve::ListenerExt;
use clap::Parser;
use http::header::{CONNECTION, HOST, RETRY_AFTER};
use http::{HeaderMap, StatusCode, Uri, Version};
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::net::TcpListener;
use tower::{BoxError, ServiceBuilder};
use tower_headway::{Error, ErrorKind, Handle, Headway, HeadwayLayer, Policy};

/// Forwards requests to an API within its limits.
#[derive(Parser)]
struct Args {
    /// The address to listen on, such as 127.0.0.1:8080.
    #[arg(long)]
    listen: SocketAddr,
    /// The API's URL.
    #[arg(long)]
    upstream: Uri,
    /// A policy file, which is reloaded when it changes.
    #[arg(long)]
    policy: Option<PathBuf>,
    /// An address on which to serve `/metrics` to Prometheus, and a snapshot as `/status`.
    #[arg(long)]
    metrics: Option<SocketAddr>,
}

#[derive(Clone)]
struct Gateway {
    client: Headway<support::HyperClient>,
    upstream: String,
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    support::exit(serve(Args::parse()).await)
}

async fn serve(args: Args) -> Result<(), BoxError> {
    if !matches!(args.upstream.scheme_str(), Some("http" | "https"))
        || args.upstream.query().is_some()
    {
        return Err("--upstream must start with http:// or https://, and have no query".into());
    }
    let policy = args.policy.iter().fold(Policy::builder(), |builder, path| builder.file(path));
    let layer = HeadwayLayer::new(policy.build()?);
    if args.policy.is_some() {
        tokio::spawn(layer.handle().watch(policy));
    }
    if let Some(address) = args.metrics {
        serve_metrics(address, layer.handle()).await?;
    }
    let client = ServiceBuilder::new().layer(layer).service(support::hyper_client()?);
    let upstream = args.upstream.to_string().trim_end_matches('/').to_owned();
    let app = Router::new().fallback(forward).with_state(Gateway { client, upstream });
    let listener = TcpListener::bind(args.listen).await?;
    eprintln!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener.tap_io(|stream| drop(stream.set_nodelay(true))), app).await?)
}

async fn serve_metrics(address: SocketAddr, handle: Handle) -> Result<(), BoxError> {
    let buckets = PrometheusBuilder::new().set_buckets(&[0.01, 0.1, 1.0, 10.0, 60.0, 600.0])?;
    let prometheus = buckets.install_recorder()?;
    let upkeep = prometheus.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkeep.run_upkeep();
        }
    });
    let status = move || ready(serde_json::json!(handle.snapshot()).to_string());
    let app = Router::new()
        .route("/metrics", get(move || ready(prometheus.render())))
        .route("/status", get(status));
    let listener = TcpListener::bind(address).await?;
    eprintln!("metrics on http://{}/metrics", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(())
}

/// hyper drops this future, and so the call, when the caller hangs up.
async fn forward(State(gateway): State<Gateway>, mut request: Request) -> Response {
    let target = request
        .uri()
        .path_and_query()
        .map(|target| target.as_str())
        .filter(|target| target.starts_with('/'));
    let Some(Ok(uri)) = target.map(|target| format!("{}{target}", gateway.upstream).parse()) else {
        return StatusCode::BAD_REQUEST.into_response();
    };
    (*request.uri_mut(), *request.version_mut()) = (uri, Version::HTTP_11);
    request.headers_mut().remove(HOST);
    request.extensions_mut().clear();
    strip_hop_by_hop(request.headers_mut());
    match gateway.client.send(request).await {
        Ok(mut response) => {
            *response.version_mut() = Version::HTTP_11;
            strip_hop_by_hop(response.headers_mut());
            response.map(Body::new)
        }
        Err(error) => refusal(&error),
    }
}

/// `Transfer-Encoding` stays: hyper would otherwise drop a streamed body of a GET.
fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let listed = headers
        .get_all(CONNECTION)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .collect::<Vec<_>>()
        .join(",");
    for name in listed.split(',').chain([
        "connection",
        "keep-alive",
        "proxy-connection",
        "proxy-authorization",
        "upgrade",
    ]) {
        headers.remove(name.trim());
    }
}

fn refusal(error: &Error) -> Response {
    let status = match error.kind() {
        ErrorKind::Paused | ErrorKind::QuotaSpent | ErrorKind::QueueFull => {
            StatusCode::TOO_MANY_REQUESTS
        }
        ErrorKind::CircuitOpen => StatusCode::SERVICE_UNAVAILABLE,
        ErrorKind::DeadlineExceeded | ErrorKind::AttemptTimedOut => StatusCode::GATEWAY_TIMEOUT,
        ErrorKind::InDoubt
        | ErrorKind::AlreadySent
        | ErrorKind::KeyReused
        | ErrorKind::OtherCredential => StatusCode::CONFLICT,
        _ => StatusCode::BAD_GATEWAY,
    };
    let mut response = (status, support::explain(error) + "\n").into_response();
    if let Some(wait) = error.retry_after() {
        response.headers_mut().insert(RETRY_AFTER, (wait.as_secs_f64().ceil() as u64).into());
    }
    response
}
