//! The ready-made client.

use std::io::Write;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Query, Request};
use axum::response::Redirect;
use axum::routing::any;
use http::StatusCode;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::TcpListener;
use tower_headway::client::Client;
use tower_headway::retry::Attempts;
use tower_headway::{ErrorKind, HeadwayLayer, Policy, RequestBody};
use tower_headway_sim::Api;

use crate::sockets::{Certificate, QUICK, free_port, job_succeeds, serve};
use crate::support::{RequestExt, chunks, get, post, secs, trickle};

fn client(policy: &str) -> Client {
    Client::new(HeadwayLayer::new(Policy::from_toml(&format!("{QUICK}\n{policy}")).unwrap()))
        .unwrap()
}

async fn text(client: &Client, request: http::Request<RequestBody>) -> String {
    let body = client.send(request).await.unwrap().into_body().bytes(1000).await.unwrap();
    String::from_utf8(body.into()).unwrap()
}

async fn site() -> String {
    type Target = Query<Vec<(String, String)>>;
    let describe = async |request: Request| {
        let mut names: Vec<_> = request.headers().keys().map(ToString::to_string).collect();
        names
            .retain(|name| !["host", "accept-encoding", "content-length"].contains(&name.as_str()));
        names.sort();
        let method = request.method().clone();
        let body = axum::body::to_bytes(request.into_body(), 100).await.unwrap();
        format!("{method} {} {}", names.join(","), String::from_utf8_lossy(&body))
    };
    let bomb = async || {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(&[b'a'; 100_000]).unwrap();
        ([("content-encoding", "gzip")], gzip.finish().unwrap())
    };
    let app = Router::new()
        .route("/303", any(async |to: Target| Redirect::to(&to[0].1)))
        .route("/307", any(async |to: Target| Redirect::temporary(&to[0].1)))
        .route("/loop", any(async || Redirect::to("/loop")))
        .route("/busy", any(async || StatusCode::TOO_MANY_REQUESTS))
        .route("/gzip", any(bomb))
        .route("/silent", any(async || Body::new(trickle(chunks(1, 1), secs(3600)))));
    serve(app.fallback(describe)).await
}

#[tokio::test]
async fn credentials_follow_a_redirect_within_their_origin_only() {
    let (home, away, client) =
        (site().await, site().await, client("keys.credential_headers = ['x-firm']"));
    let signed = |to: &str| {
        let request = get(&format!("{home}/307?to={to}"));
        ["authorization", "cookie", "x-api-key", "x-firm", "x-plain"]
            .into_iter()
            .fold(request, |request, name| request.header(name, "1"))
    };
    assert_eq!(
        text(&client, signed("/")).await,
        "GET authorization,cookie,x-api-key,x-firm,x-plain "
    );
    assert_eq!(text(&client, signed(&away)).await, "GET x-plain ");
    assert_eq!(text(&client, signed(&format!("{away}/307?to={home}"))).await, "GET x-plain ");
    assert_eq!(client.send(get(&format!("{home}/loop"))).await.unwrap().status(), 303);
}

#[tokio::test]
async fn a_redirected_write_is_moved_whole_or_counts_as_applied() {
    let (url, plain, journaled) = (site().await, client(""), client("journal.memory = 10"));
    assert_eq!(text(&plain, post(&format!("{url}/307?to=/"))).await, "POST idempotency-key pay");

    let lost = plain.send(post(&format!("{url}/303?to=http://127.0.0.1:{}/", free_port()))).await;
    assert!(lost.unwrap_err().may_have_been_applied());
    let busy = client("").send(post(&format!("{url}/303?to=/busy"))).await.unwrap();
    assert!(busy.extensions().get::<Attempts>().unwrap().may_have_been_applied());

    let keyed =
        |status: &str| post(&format!("{url}/{status}?to=/")).header("idempotency-key", status);
    assert_eq!(text(&journaled, keyed("303")).await, "GET  ");
    assert_eq!(text(&journaled, keyed("307")).await, "POST idempotency-key pay");
    assert!(journaled.send(keyed("307")).await.is_err(), "it was sent again");
}

#[tokio::test]
async fn bodies_are_decompressed_within_a_limit_and_can_time_out() {
    let (url, client) = (site().await, client(""));
    let read = async |client: &Client, path, limit| {
        client.send(get(&format!("{url}{path}"))).await.unwrap().into_body().bytes(limit).await
    };
    assert_eq!(read(&client, "/gzip", 100_000).await.unwrap(), [b'a'; 100_000][..]);
    assert_eq!(read(&client, "/gzip", 99_999).await.unwrap_err().kind(), ErrorKind::BodyTooLarge);
    assert!(read(&client.body_timeout(secs(1)), "/silent", 10).await.is_err());
}

#[tokio::test]
async fn it_speaks_http2_over_tls_to_a_server_that_the_system_trusts_and_to_no_other() {
    let certificate = Certificate::new();
    let chain = vec![CertificateDer::from_pem_file(certificate.path("cert.pem")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(certificate.path("key.pem")).unwrap();
    let mut tls = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    )
    .with_safe_default_protocol_versions()
    .unwrap()
    .with_no_client_auth()
    .with_single_cert(chain, key)
    .unwrap();
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let (acceptor, api) = (tokio_rustls::TlsAcceptor::from(Arc::new(tls)), Api::builder().build());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, service) = (
        format!("https://{}/", listener.local_addr().unwrap()),
        TowerToHyperService::new(api.clone()),
    );
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (accepted, service) = (acceptor.accept(socket), service.clone());
            tokio::spawn(async move {
                let server = auto::Builder::new(TokioExecutor::new()).http2_only();
                server.serve_connection(TokioIo::new(accepted.await?), service).await
            });
        }
    });
    assert_eq!(
        (job_succeeds(QUICK, &url, &Certificate::new()).await, api.stats().writes()),
        (false, 0)
    );
    assert_eq!((job_succeeds(QUICK, &url, &certificate).await, api.stats().writes()), (true, 3));
}
