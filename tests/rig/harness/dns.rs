//! A real DNS server for the zone `example.`, which every operator of the rig asks.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    sync::{Arc, LazyLock, Mutex},
    time::Duration,
};

use hickory_server::Server;
use hickory_server::net::{runtime::Time, xfer::Protocol};
use hickory_server::proto::op::ResponseCode;
use hickory_server::proto::rr::rdata::{A, CNAME, SOA, TXT};
use hickory_server::proto::rr::{Name, RData, Record};
use hickory_server::server::{Request, RequestHandler, ResponseHandler, ResponseInfo};
use hickory_server::store::in_memory::InMemoryZoneHandler;
use hickory_server::zone_handler::{AxfrPolicy, Catalog, MessageResponseBuilder, ZoneType};
use tokio::sync::watch;

use super::{background, free_address};

/// Of records, and of their absence. Whatever caches an answer fails its test.
const TTL: u32 = 86_400;

/// Keep to names of your own, such as those under `NAMESPACE.example`.
pub struct Dns {
    pub address: SocketAddr,
    zone: Arc<InMemoryZoneHandler>,
    catalog: Catalog,
    questions: Mutex<Vec<Question>>,
    /// Questions under these suffixes wait.
    stalled: watch::Sender<Vec<String>>,
    /// Questions for these names get SERVFAIL.
    failing: Mutex<Vec<String>>,
}

#[derive(Clone, Debug)]
pub struct Question {
    /// In lower case, without the last dot.
    pub name: String,
    pub over_tcp: bool,
}

fn absolute(name: &str) -> Name {
    Name::from_ascii(format!("{}.", name.trim_end_matches('.'))).unwrap()
}

impl Dns {
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Arc<Dns>> = LazyLock::new(Dns::start);
        &SHARED
    }

    fn start() -> Arc<Self> {
        let origin = absolute("example");
        let mut zone =
            InMemoryZoneHandler::empty(origin.clone(), ZoneType::Primary, AxfrPolicy::Deny);
        let soa = SOA::new(
            absolute("ns.example"),
            absolute("admin.example"),
            1,
            3600,
            3600,
            3600,
            TTL,
        );
        zone.upsert_mut(Record::from_rdata(origin.clone(), TTL, RData::SOA(soa)), 1);
        let zone = Arc::new(zone);
        let mut catalog = Catalog::new();
        catalog.upsert(origin.into(), vec![zone.clone()]);
        let (questions, stalled, failing) = Default::default();
        let dns = Arc::new(Self {
            address: free_address(),
            zone,
            catalog,
            questions,
            stalled,
            failing,
        });

        let udp = UdpSocket::bind(dns.address).unwrap();
        let tcp = TcpListener::bind(dns.address).unwrap();
        udp.set_nonblocking(true)
            .and(tcp.set_nonblocking(true))
            .unwrap();
        let mut server = Server::new(Handler(dns.clone()));
        background().spawn(async move {
            server.register_socket(udp.try_into().unwrap());
            server.register_listener(tcp.try_into().unwrap(), Duration::from_secs(60), 32);
            server.block_until_done().await
        });
        dns
    }

    async fn add(&self, name: &str, data: RData) {
        assert!(
            self.zone
                .upsert(Record::from_rdata(absolute(name), TTL, data), 1)
                .await,
            "cannot add to {name}"
        );
    }

    /// Adds one record that holds all of `strings`.
    pub async fn txt(&self, name: &str, strings: &[&str]) {
        self.add(
            name,
            RData::TXT(TXT::try_new(strings.iter().map(|string| string.as_bytes())).unwrap()),
        )
        .await;
    }

    pub async fn cname(&self, name: &str, target: &str) {
        self.add(name, RData::CNAME(CNAME(absolute(target)))).await;
    }

    pub async fn point_at_loopback(&self, name: &str) {
        self.add(name, RData::A(A(Ipv4Addr::LOCALHOST))).await;
    }

    /// Removes every record of the name.
    pub async fn remove(&self, name: &str) {
        self.zone
            .records_mut()
            .await
            .retain(|key, _| Name::from(&key.name) != absolute(name));
    }

    /// Questions for names under `suffix` get no answer until [`resume`](Self::resume).
    pub fn stall(&self, suffix: &str) {
        self.stalled
            .send_modify(|stalled| stalled.push(format!(".{suffix}")));
    }

    pub fn resume(&self, suffix: &str) {
        self.stalled
            .send_modify(|stalled| stalled.retain(|known| known[1..] != *suffix));
    }

    /// Questions for `name` get SERVFAIL until [`mend`](Self::mend).
    pub fn fail(&self, name: &str) {
        self.failing.lock().unwrap().push(name.into());
    }

    pub fn mend(&self, name: &str) {
        self.failing.lock().unwrap().retain(|known| known != name);
    }

    /// All that were asked for names under `suffix`, with repeats.
    pub fn questions(&self, suffix: &str) -> Vec<Question> {
        let questions = self.questions.lock().unwrap();
        let suffix = format!(".{suffix}");
        questions
            .iter()
            .filter(|question| question.name.ends_with(&suffix))
            .cloned()
            .collect()
    }
}

struct Handler(Arc<Dns>);

#[async_trait::async_trait]
impl RequestHandler for Handler {
    async fn handle_request<R: ResponseHandler, T: Time>(
        &self,
        request: &Request,
        mut response: R,
    ) -> ResponseInfo {
        if let Ok(info) = request.request_info() {
            let name = Name::from(info.query.name())
                .to_ascii()
                .trim_end_matches('.')
                .to_owned();
            let question = Question {
                name: name.clone(),
                over_tcp: info.protocol == Protocol::Tcp,
            };
            self.0.questions.lock().unwrap().push(question);
            let mut stalled = self.0.stalled.subscribe();
            stalled
                .wait_for(|stalled| !stalled.iter().any(|suffix| name.ends_with(suffix)))
                .await
                .unwrap();
            if self.0.failing.lock().unwrap().contains(&name) {
                let builder = MessageResponseBuilder::from_message_request(request);
                let failure = builder.error_msg(&request.metadata, ResponseCode::ServFail);
                return response.send_response(failure).await.unwrap();
            }
        }
        self.0
            .catalog
            .handle_request::<R, T>(request, response)
            .await
    }
}
