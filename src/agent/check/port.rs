//! Serves the check port. `axum::serve` refuses over 100 headers, which a proxy takes and a check then carries.

use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_util::sync::CancellationToken;

const MAX_HEADERS: usize = 512;
/// For a lack of file descriptors to pass.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Ends once `stop` is cancelled and the checks under way are answered.
pub async fn serve(listener: TcpListener, router: Router, stop: CancellationToken) {
    // Each check under way holds a connection, and some container runtimes start a process with 1,024 descriptors.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    let mut connections = JoinSet::new();
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok((socket, _)) => drop(connections.spawn(serve_connection(socket, router.clone(), stop.clone()))),
            Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
        }
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}

async fn serve_connection(socket: TcpStream, router: Router, stop: CancellationToken) {
    let _ = socket.set_nodelay(true);
    let service = TowerToHyperService::new(router);
    let connection = http1::Builder::new().max_headers(MAX_HEADERS).serve_connection(TokioIo::new(socket), service);
    let mut connection = std::pin::pin!(connection);
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
