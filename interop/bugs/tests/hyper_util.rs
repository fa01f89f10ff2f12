//! A client makes requests to a web server through a TCP proxy, while all three suffer every kind of fault.
//!
//! The property is general: each request gets an answer or an error within a few connections.
//! hyper-util 0.1.8 breaks it. If a new connection is closed before the request is written, it opens another at
//! once, without any limit.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Full};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, Uri};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo};
use sim::net::Network;
use sim::process::run;
use sim::search::Chaos;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tower::ServiceExt;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A request may need a second connection, if its first was stale. This leaves room to spare.
const MOST_CONNECTIONS: u32 = 5;

/// Gives each connection on port 80 a task.
#[tokio::main(flavor = "current_thread")]
async fn listen<F: Future<Output = Result> + Send + 'static>(handle: fn(TcpStream) -> F) {
    let listener = TcpListener::bind("0.0.0.0:80").await.unwrap();
    loop {
        match listener.accept().await {
            Ok((socket, _)) => drop(tokio::spawn(handle(socket))),
            Err(_) => sleep(Duration::from_millis(10)).await,
        }
    }
}

async fn serve(socket: TcpStream) -> Result {
    let hello = |_| async { Ok::<_, Infallible>(Response::new(Full::new(Bytes::from("hello")))) };
    Ok(http1::Builder::new().serve_connection(TokioIo::new(socket), service_fn(hello)).await?)
}

async fn forward(mut socket: TcpStream) -> Result {
    let mut server = TcpStream::connect("server:80").await?;
    tokio::io::copy_bidirectional(&mut socket, &mut server).await?;
    Ok(())
}

#[tokio::main(worker_threads = 2)]
async fn ask() {
    let connections = Arc::new(AtomicU32::new(0));
    let counter = connections.clone();
    let connector = HttpConnector::new().map_request(move |uri: Uri| {
        let count = counter.fetch_add(1, Relaxed) + 1;
        sim::always!(count <= MOST_CONNECTIONS, "a request opens few connections");
        uri
    });
    let client = Client::builder(TokioExecutor::new()).build::<_, Empty<Bytes>>(connector);
    loop {
        let request = async {
            let response = client.get(Uri::from_static("http://proxy/")).await?;
            Result::Ok(response.into_body().collect().await?.to_bytes())
        };
        if let Ok(Ok(body)) = timeout(Duration::from_secs(5), request).await {
            sim::always!(body == "hello", "an answer is the server's");
        }
        connections.store(0, Relaxed);
        sleep(Duration::from_millis(100)).await;
    }
}

#[sim::test(isolated, seeds = 2000)]
async fn a_request_ends_after_few_connections() {
    let network = Network::new();
    let hosts = ["server", "proxy", "client"].map(|name| network.host(name));
    hosts[0].start(|| run(|| listen(serve)));
    hosts[1].start(|| run(|| listen(forward)));
    hosts[2].start(|| run(ask));
    Chaos::new(&hosts).all_kinds().run(Duration::from_secs(10)).await;
}
