//! An HTTP/1.1 client that sends the target and headers exactly as given. It accepts any certificate, and reports it.

use std::{
    fmt,
    io::{self, Error, ErrorKind},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use pointsman::internal::provider;
use rustls::{
    ClientConfig, DigitallySignedStruct, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::TcpSocket,
};

use super::{CaddyReloads, Echo};

const PATIENCE: Duration = Duration::from_secs(60);

/// Whether the other end closed the connection. A refusal to connect and a time-out are something else.
pub fn is_closed(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe
    )
}

#[derive(Clone, Debug)]
pub struct Request {
    address: SocketAddr,
    method: String,
    target: String,
    headers: Vec<(String, String)>,
    body: Option<Vec<u8>>,
    sni: Option<String>,
    identity: Option<super::Certificate>,
    /// Sent before all else, even the handshake.
    preface: Vec<u8>,
    source: Option<IpAddr>,
    caddy: Option<std::sync::Arc<CaddyReloads>>,
    hands_back: bool,
}

impl Request {
    /// A plain GET.
    pub fn new(address: SocketAddr, host: &str, target: &str) -> Self {
        assert!(address.ip().is_loopback(), "tests stay on loopback");
        let headers = vec![("Host".into(), host.into())];
        let method = "GET".into();
        let target = target.into();
        Self {
            address,
            method,
            target,
            headers,
            body: None,
            sni: None,
            identity: None,
            preface: Vec::new(),
            source: None,
            caddy: None,
            hands_back: true,
        }
    }

    pub fn method(self, method: &str) -> Self {
        Self {
            method: method.into(),
            ..self
        }
    }

    /// Adds a line, also if there is one of that name.
    pub fn header(mut self, name: &str, value: impl AsRef<str>) -> Self {
        self.headers.push((name.into(), value.as_ref().into()));
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("Authorization", format!("Bearer {token}"))
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: Some(body.into()),
            ..self
        }
    }

    /// With no length.
    pub fn chunked(self, body: &str) -> Self {
        self.header("Transfer-Encoding", "chunked")
            .body(format!("{:x}\r\n{body}\r\n0\r\n\r\n", body.len()))
    }

    pub fn json(self, body: &Value) -> Self {
        self.header("Content-Type", "application/json")
            .body(body.to_string())
    }

    /// Over TLS. An address in place of a name sends no SNI.
    pub fn tls(self, sni: &str) -> Self {
        Self {
            sni: Some(sni.into()),
            ..self
        }
    }

    /// Shows it if the server asks for a certificate.
    pub fn identity(self, certificate: &super::Certificate) -> Self {
        Self {
            identity: Some(certificate.clone()),
            ..self
        }
    }

    pub fn preface(self, bytes: impl Into<Vec<u8>>) -> Self {
        Self {
            preface: bytes.into(),
            ..self
        }
    }

    /// From another loopback address, such as 127.0.0.2.
    pub fn source(self, address: &str) -> Self {
        Self {
            source: Some(address.parse().unwrap()),
            ..self
        }
    }

    /// Caddy is first given back the hosts that its agent has taken over.
    pub fn served_by(self, caddy: Option<std::sync::Arc<CaddyReloads>>) -> Self {
        Self { caddy, ..self }
    }

    /// As a real client's, it leaves the hosts that the agent has taken over from Caddy as they are.
    pub fn without_reload(self) -> Self {
        Self {
            hands_back: false,
            ..self
        }
    }

    /// Another test's reload of Caddy would close the connection, so none starts while the result is held.
    async fn keep_from_reloads(&self) -> Option<tokio::sync::OwnedRwLockReadGuard<()>> {
        let caddy = self.caddy.as_ref()?;
        Some(if self.hands_back {
            caddy.hand_back().await
        } else {
            caddy.between_reloads().await
        })
    }

    /// On a connection of its own, which is given back with the answer's body unread.
    pub async fn try_begin(&self) -> io::Result<(Connection, Response)> {
        let _no_reload = self.keep_from_reloads().await;
        let mut connection = Connection::connect(self, &[]).await?;
        let response = connection.begin(self).await?;
        Ok((connection, response))
    }

    /// On a connection of its own.
    pub async fn try_send(&self) -> io::Result<Response> {
        let (mut connection, response) = self.try_begin().await?;
        connection.finish(self, response).await
    }

    pub async fn send(&self) -> Response {
        self.try_send()
            .await
            .unwrap_or_else(|error| panic!("{self:?} failed: {error}"))
    }

    /// Sends it again and again until it gets `status`.
    pub async fn until(&self, status: u16) -> Response {
        super::eventually(&format!("{status} for {self:?}"), async || {
            match self.try_send().await {
                Ok(response) if response.status == status => Ok(response),
                other => Err(other),
            }
        })
        .await
    }

    fn bytes(&self) -> Vec<u8> {
        let headers: String = self
            .headers
            .iter()
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect();
        let is_chunked = self
            .headers
            .iter()
            .any(|(name, _)| name == "Transfer-Encoding");
        let length = self
            .body
            .as_ref()
            .filter(|_| !is_chunked)
            .map(|body| format!("Content-Length: {}\r\n", body.len()))
            .unwrap_or_default();
        let head = format!(
            "{} {} HTTP/1.1\r\n{headers}{length}\r\n",
            self.method, self.target
        );
        [head.as_bytes(), self.body.as_deref().unwrap_or_default()].concat()
    }
}

#[derive(Clone)]
pub struct Response {
    pub status: u16,
    /// Names are in lower case.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    /// The server's, as DER.
    pub certificate: Option<Vec<u8>>,
}

impl Response {
    /// The first value.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(found, _)| found.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        let Ok(json) = serde_json::from_slice(&self.body) else {
            panic!("not JSON: {self:?}")
        };
        json
    }

    /// What the backend saw, if one answered.
    pub fn try_echo(&self) -> Option<Echo> {
        serde_json::from_slice(&self.body).ok()
    }

    #[track_caller]
    pub fn echo(&self) -> Echo {
        let Some(echo) = self.try_echo() else {
            panic!("no backend answered: {self:?}")
        };
        echo
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?} {}", self.status, self.headers, self.text())
    }
}

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// For keep-alive, and for reading an answer while it streams.
pub struct Connection {
    socket: BufReader<Box<dyn Socket>>,
    certificate: Option<Vec<u8>>,
}

impl Connection {
    /// To where `request` would go. It sends nothing.
    pub async fn open(request: &Request) -> io::Result<Self> {
        Self::offering(request, &[]).await
    }

    /// For a test that speaks for itself.
    pub fn into_socket(self) -> BufReader<Box<dyn Socket>> {
        self.socket
    }

    /// Over TLS, it offers these protocols.
    pub async fn offering(request: &Request, protocols: &[&str]) -> io::Result<Self> {
        request.keep_from_reloads().await;
        Self::connect(request, protocols).await
    }

    async fn connect(request: &Request, protocols: &[&str]) -> io::Result<Self> {
        let socket = if request.address.is_ipv4() {
            TcpSocket::new_v4()?
        } else {
            TcpSocket::new_v6()?
        };
        if let Some(source) = request.source {
            socket.bind((source, 0).into())?;
        }
        let mut socket = in_time(socket.connect(request.address)).await?;
        socket.write_all(&request.preface).await?;
        socket.set_nodelay(true)?;
        let Some(sni) = &request.sni else {
            return Ok(Self {
                socket: BufReader::new(Box::new(socket)),
                certificate: None,
            });
        };
        let config = ClientConfig::builder_with_provider(provider().into())
            .with_safe_default_protocol_versions()
            .unwrap();
        let config = config
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AnyCertificate));
        let mut config = match &request.identity {
            Some(own) => {
                let chain = CertificateDer::pem_slice_iter(own.pem.as_bytes())
                    .map(Result::unwrap)
                    .collect();
                config
                    .with_client_auth_cert(
                        chain,
                        PrivateKeyDer::from_pem_slice(own.key_pem.as_bytes()).unwrap(),
                    )
                    .unwrap()
            }
            None => config.with_no_client_auth(),
        };
        config.alpn_protocols = protocols
            .iter()
            .map(|protocol| protocol.as_bytes().into())
            .collect();
        let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
        let socket =
            in_time(connector.connect(sni.clone().try_into().map_err(Error::other)?, socket))
                .await?;
        let certificate = socket
            .get_ref()
            .1
            .peer_certificates()
            .and_then(<[_]>::first)
            .map(|leaf| leaf.to_vec());
        Ok(Self {
            socket: BufReader::new(Box::new(socket)),
            certificate,
        })
    }

    pub async fn send(&mut self, request: &Request) -> io::Result<Response> {
        let response = self.begin(request).await?;
        self.finish(request, response).await
    }

    /// Reads the body.
    async fn finish(&mut self, request: &Request, mut response: Response) -> io::Result<Response> {
        if request.method == "HEAD" || matches!(response.status, 101 | 204 | 304) {
            return Ok(response);
        }
        if response.header("transfer-encoding").is_some() {
            while let Some(chunk) = self.chunk().await? {
                response.body.extend(chunk);
            }
        } else if let Some(length) = response.header("content-length") {
            response.body = self.exactly(length.parse().map_err(Error::other)?).await?;
        } else {
            match in_time(self.socket.read_to_end(&mut response.body)).await {
                Err(error) if error.kind() != ErrorKind::UnexpectedEof => return Err(error),
                _ => {}
            }
        }
        Ok(response)
    }

    /// Sends `request` and reads the answer up to its body.
    async fn begin(&mut self, request: &Request) -> io::Result<Response> {
        in_time(self.socket.write_all(&request.bytes())).await?;
        self.socket.flush().await?;
        loop {
            let line = self.line().await?;
            let status = line
                .split(' ')
                .nth(1)
                .and_then(|status| status.parse().ok());
            let status =
                status.ok_or_else(|| Error::other(format!("not a status line: {line}")))?;
            let headers = self.headers().await?;
            if !matches!(status, 100 | 103) {
                return Ok(Response {
                    status,
                    headers,
                    body: Vec::new(),
                    certificate: self.certificate.clone(),
                });
            }
        }
    }

    /// The next piece of a chunked body.
    pub async fn chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        let length = usize::from_str_radix(&self.line().await?, 16).map_err(Error::other)?;
        let chunk = self.exactly(length).await?;
        self.headers().await?;
        Ok((length > 0).then_some(chunk))
    }

    /// Reads through the next empty line.
    async fn headers(&mut self) -> io::Result<Vec<(String, String)>> {
        let mut headers = Vec::new();
        while let Some((name, value)) = self.line().await?.split_once(':') {
            headers.push((name.to_ascii_lowercase(), value.trim().to_owned()));
        }
        Ok(headers)
    }

    async fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        match in_time(self.socket.read_until(b'\n', &mut line)).await? {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            _ => Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned()),
        }
    }

    async fn exactly(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        in_time(self.socket.read_exact(&mut bytes)).await?;
        Ok(bytes)
    }
}

async fn in_time<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(PATIENCE, work).await?
}

#[derive(Debug)]
struct AnyCertificate;

type Verdict<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider()
            .signature_verification_algorithms
            .supported_schemes()
    }
}
