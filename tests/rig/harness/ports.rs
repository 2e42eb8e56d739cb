//! Loopback ports that no other test gets, in this process or another.
//!
//! They lie below the range that kernels give to outgoing connections. A process claims a block by locking a file.

use std::{
    fs::File,
    net::{Ipv4Addr, SocketAddr, TcpStream},
    ops::Range,
    sync::Mutex,
};

const PORTS: Range<u16> = 20_000..32_000;
const BLOCK: u16 = 100;

pub fn free_port() -> u16 {
    static UNUSED: Mutex<Range<u16>> = Mutex::new(0..0);
    let mut unused = UNUSED.lock().unwrap();
    loop {
        match unused.next() {
            Some(port) if is_free(port) => return port,
            Some(_) => {}
            None => *unused = claim_block(),
        }
    }
}

pub fn free_address() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, free_port()).into()
}

fn is_free(port: u16) -> bool {
    // A connection shows a listener without holding the port, as a bound socket would while another thread forks.
    TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_err()
}

fn claim_block() -> Range<u16> {
    let claim = |start: &u16| {
        let path = std::env::temp_dir().join(format!("pointsman-ports-{start}.lock"));
        let Ok(file) = File::open(&path).or_else(|_| File::create(&path)) else {
            return false;
        };
        // Held until the process ends.
        file.try_lock().map(|()| std::mem::forget(file)).is_ok()
    };
    let start = PORTS
        .step_by(BLOCK.into())
        .find(claim)
        .expect("other test runs hold all of the rig's ports");
    start..start + BLOCK
}
