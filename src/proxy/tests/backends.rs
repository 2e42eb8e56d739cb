//! Backends as they really behave.

use std::{net::IpAddr, sync::Arc};

use axum::body::Body;
use http::Response;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::scene::*;
use crate::model::{BackendTls, Kind, ObjectKey};

const FIRST: [u8; 4] = [127, 0, 0, 1];
const SECOND: [u8; 4] = [127, 0, 0, 2];

/// Two sockets with one port, on two loopback addresses.
fn two_sockets() -> ([TcpSocket; 2], u16) {
    let bind = |address: [u8; 4], port: u16| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((address, port).into()).map(|()| socket)
    };
    let pairs = (0..100).filter_map(|_| {
        let first = bind(FIRST, 0).unwrap();
        let port = first.local_addr().unwrap().port();
        Some(([first, bind(SECOND, port).ok()?], port))
    });
    pairs.into_iter().next().unwrap()
}

fn say(listener: TcpListener, name: &'static str) {
    serve_on(
        listener,
        move |_| async move { Response::new(Body::from(name)) },
    );
}

#[tokio::test]
async fn a_name_that_moves_takes_its_requests_along_while_the_old_server_stays_up() {
    let scene = Scene::start().await;
    let ([old, new], port) = two_sockets();
    say(old.listen(16).unwrap(), "old");
    say(new.listen(16).unwrap(), "new");
    scene.route("shop", backend_at("vendor.example", port), []);
    for (address, expected) in [(FIRST, "old"), (FIRST, "old"), (SECOND, "new")] {
        scene
            .world
            .names
            .lock()
            .insert("vendor.example".into(), vec![address.into()]);
        assert_eq!(text(scene.get("shop").await).await, expected);
    }
}

#[tokio::test]
async fn the_next_address_is_tried_when_the_first_does_not_answer() {
    let scene = Scene::start().await;
    let ([silent, working], port) = two_sockets();
    // Linux drops the handshakes that come while a listener's queue is full.
    let silent = silent.listen(0).unwrap();
    let _queued = TcpStream::connect(silent.local_addr().unwrap())
        .await
        .unwrap();
    say(working.listen(16).unwrap(), "second");
    let addresses = [FIRST, SECOND].map(IpAddr::from);
    scene
        .world
        .names
        .lock()
        .insert("vendor.example".into(), addresses.into());
    scene.route("shop", backend_at("vendor.example", port), []);
    assert_eq!(text(scene.get("shop").await).await, "second");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_response_to_an_upload_that_the_backend_does_not_read_reaches_the_client() {
    let scene = Scene::start().await;
    let (listener, backend) = listen().await;
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            socket.read_exact(&mut [0; 64]).await.unwrap();
            socket
                .write_all(b"HTTP/1.1 401 Unauthorized\r\nContent-Length: 0\r\n\r\n")
                .await
                .unwrap();
        }
    });
    scene.route("shop", backend, []);
    let upload = bytes::Bytes::from(vec![0; 8 << 20]);
    for _ in 0..40 {
        assert_eq!(
            scene
                .send(scene.request("POST", "shop"), upload.clone())
                .await
                .status(),
            401
        );
    }
}

/// A certificate with no version field. Its own signature no longer holds, which nobody checks.
fn as_x509_v1(v3: &[u8]) -> CertificateDer<'static> {
    const VERSION: [u8; 5] = [0xa0, 3, 2, 1, 2];
    // The certificate and its signed part each start with a tag and two bytes of length.
    assert_eq!(v3[8..13], VERSION);
    let mut v1 = [&v3[..8], &v3[13..]].concat();
    for at in [2, 6] {
        let length = u16::from_be_bytes([v1[at], v1[at + 1]]) - 5;
        v1[at..at + 2].copy_from_slice(&length.to_be_bytes());
    }
    v1.into()
}

#[tokio::test]
async fn a_backend_with_an_x509_v1_certificate_is_served_if_verification_is_off() {
    let scene = Scene::start().await;
    let key = rcgen::KeyPair::generate().unwrap();
    let certificate = as_x509_v1(
        rcgen::CertificateParams::default()
            .self_signed(&key)
            .unwrap()
            .der(),
    );
    assert_eq!(
        x509_parser::parse_x509_certificate(&certificate)
            .unwrap()
            .1
            .version()
            .0,
        0
    );
    let stranger = rcgen::KeyPair::generate().unwrap();
    for (version, key, expected) in [
        (&rustls::version::TLS13, &key, 200),
        (&rustls::version::TLS12, &key, 200),
        (&rustls::version::TLS13, &stranger, 502),
    ] {
        let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
        let key = crate::crypto::provider()
            .key_provider
            .load_private_key(key)
            .unwrap();
        let shown = SingleCertAndKey::from(CertifiedKey::new(vec![certificate.clone()], key));
        let config = rustls::ServerConfig::builder_with_provider(crate::crypto::provider().into())
            .with_protocol_versions(&[version])
            .unwrap()
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(shown));
        let (listener, mut backend) = listen().await;
        tokio::spawn(async move {
            let (socket, _) = listener.accept().await?;
            let mut socket = tokio_rustls::TlsAcceptor::from(Arc::new(config))
                .accept(socket)
                .await?;
            socket.read_exact(&mut [0; 16]).await?;
            socket
                .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
                .await?;
            socket.read_to_end(&mut Vec::new()).await
        });
        backend.endpoints[0].tls = true;
        backend.tls = Some(Arc::new(BackendTls {
            declared_by: ObjectKey::new(Kind::Upstream, "shop", "web"),
            ca_secret: None,
            server_name: None,
            client_secret: None,
            insecure_skip_verify: true,
            authorities: None,
            alt_names: Vec::new(),
            client_namespace: None,
        }));
        scene.route("shop", backend, []);
        assert_eq!(scene.get("shop").await.status(), expected, "{version:?}");
    }
}
