//! A TCP relay between Tidemill and a service, which a test can cut. A cut ends every connection, and
//! new ones end at once.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;

use parking_lot::Mutex;

/// What a client can put in its requests, to have its share of the replies counted.
pub const MARK: &str = "marked-client";

#[derive(Default)]
struct State {
    is_cut: bool,
    is_dropped: bool,
    open: Vec<TcpStream>,
    /// Bytes whose request goes through, and whose reply is lost to a cut.
    fuse: Option<Vec<u8>>,
    /// The bytes of the replies on connections whose requests had [`MARK`].
    marked_bytes: usize,
}

impl State {
    fn cut(&mut self) {
        self.is_cut = true;
        self.open.drain(..).for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }
}

pub struct FaultProxy {
    pub address: String,
    state: Arc<Mutex<State>>,
}

fn find(bytes: &[u8], part: &[u8]) -> Option<usize> {
    bytes.windows(part.len()).position(|window| window == part)
}

/// An address as Kafka's replies have it.
fn advertised(address: &str) -> Vec<u8> {
    let (host, port) = address.split_once(':').unwrap();
    [host.as_bytes(), &port.parse::<i32>().unwrap().to_be_bytes()].concat()
}

fn relay(from: &TcpStream, to: &TcpStream, mut pass: impl FnMut(&mut [u8]) + Send + 'static) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    to.set_nodelay(true).unwrap();
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(read @ 1..) = from.read(&mut buffer) {
            pass(&mut buffer[..read]);
            if to.write_all(&buffer[..read]).is_err() {
                break;
            }
        }
        _ = to.shutdown(Shutdown::Both);
    });
}

impl FaultProxy {
    pub fn to(service: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let this = Self { address: listener.local_addr().unwrap().to_string(), state: Arc::default() };
        let (shared, service, own) = (Arc::clone(&this.state), service.to_owned(), advertised(&this.address));
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.lock().is_dropped) {
                let mut state = shared.lock();
                let Some(server) = (!state.is_cut).then(|| TcpStream::connect(&service).ok()).flatten() else {
                    continue;
                };
                let [is_lit, is_marked] = [(); 2].map(|()| Arc::new(Mutex::new(false)));
                let marked_out = Arc::clone(&is_marked);
                let (state_out, lit_out) = (Arc::clone(&shared), Arc::clone(&is_lit));
                relay(&client, &server, move |bytes| {
                    *marked_out.lock() |= find(bytes, MARK.as_bytes()).is_some();
                    *lit_out.lock() |= state_out.lock().fuse.take_if(|fuse| find(bytes, fuse).is_some()).is_some();
                });
                let (state_back, theirs, own) = (Arc::clone(&shared), advertised(&service), own.clone());
                relay(&server, &client, move |bytes| {
                    state_back.lock().marked_bytes += if *is_marked.lock() { bytes.len() } else { 0 };
                    if std::mem::take(&mut *is_lit.lock()) {
                        state_back.lock().cut();
                    }
                    // Kafka's clients would otherwise go around the fault proxy.
                    while let Some(at) = find(bytes, &theirs) {
                        bytes[at..at + own.len()].copy_from_slice(&own);
                    }
                });
                state.open.extend([client, server]);
            }
        });
        this
    }

    pub fn cut(&self) {
        self.state.lock().cut();
    }

    /// Cuts when the service has done the next request that holds `bytes`, so that its reply is lost.
    pub fn cut_after(&self, bytes: &[u8]) {
        self.state.lock().fuse = Some(bytes.to_vec());
    }

    pub fn marked_bytes(&self) -> usize {
        self.state.lock().marked_bytes
    }

    pub fn is_cut(&self) -> bool {
        self.state.lock().is_cut
    }

    pub fn mend(&self) {
        self.state.lock().is_cut = false;
    }
}

impl Drop for FaultProxy {
    fn drop(&mut self) {
        self.cut();
        self.state.lock().is_dropped = true;
        _ = TcpStream::connect(&self.address);
    }
}
