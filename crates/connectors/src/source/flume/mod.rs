//! The `flume` source: a server for an agent's Avro sink. `OK` is sent only once the events are in the
//! log. An agent that does not hear it sends them again, so an event comes at least once.

mod wire;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use flate2::write::{ZlibDecoder, ZlibEncoder};
use tidemill_common::{Kind, Options, Result};

use super::contract::{Push, Source, SourceContext, SourceOutput};
use super::messages::{MessageDecoder, MessageRun, MetadataColumn};
use super::options::{COMMON_OPTIONS, PUSH_OPTIONS};
use crate::AllowedHosts;
use crate::hosts::split_address;
use wire::RpcFramer;

const METADATA_COLUMNS: &[(&str, MetadataColumn)] =
    &[("_headers", MetadataColumn::Headers), ("headers", MetadataColumn::Headers)];
const POLL: Duration = Duration::from_millis(100);
const REBIND: Duration = Duration::from_secs(1);
const MOST_AGENTS: usize = 1024;
/// An agent that is silent for this long is let go. It connects again when it has events.
const SILENCE: Duration = Duration::from_secs(600);
/// Little enough that what it expands to is small beside a frame.
const READ_BYTES: usize = 16 << 10;
/// How zlib starts. A serial number would have to be in the billions to start so.
const ZLIB: u8 = 0x78;

struct Flume {
    listen: String,
    allowed: AllowedHosts,
    decoder: MessageDecoder,
}

pub(super) fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    options.allow("a flume stream", &[COMMON_OPTIONS, PUSH_OPTIONS, &["listen"], MessageDecoder::OPTIONS])?;
    let listen = options.required("a flume stream", "listen")?.to_owned();
    let flume = Flume {
        listen,
        allowed: context.access.listening.clone(),
        decoder: MessageDecoder::new(options, context, METADATA_COLUMNS)?,
    };
    if context.connects && !context.once {
        flume.bind().map_err(|error| options.blame("listen", error))?;
    }
    Ok(Source::Push(Arc::new(flume)))
}

impl Flume {
    fn bind(&self) -> Result<TcpListener> {
        let Self { listen, allowed, .. } = self;
        let (host, port) =
            split_address(listen).ok_or_else(|| Kind::Sql.error(format!("'{listen}' is not host:port")))?;
        let failed = |error: io::Error| Kind::Unavailable.error(format!("cannot listen on {listen}: {error}"));
        let is_local = host == "localhost" || host.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback());
        if !is_local && (allowed.0.is_empty() || allowed.resolve(host, port).is_err()) {
            let error =
                Kind::Forbidden.error(format!("{listen} can be reached from other machines, and Flume has no token"));
            return Err(error.hint(format!("start Tidemill with --allow-listen {listen}")));
        }
        let addresses: Vec<SocketAddr> = (host, port).to_socket_addrs().map_err(failed)?.collect();
        let listener = TcpListener::bind(&addresses[..]).map_err(failed)?;
        listener.set_nonblocking(true).map_err(failed)?;
        Ok(listener)
    }

    /// Says whether the events are durable.
    fn store(&self, events: MessageRun, peer: SocketAddr, output: &dyn SourceOutput) -> Result<bool> {
        let origin = |offset: super::messages::MessageOffset| {
            format!("the agent {}, event {} of a call", peer.ip(), offset.number + 1)
        };
        if events.items.is_empty() {
            return Ok(true);
        }
        let batch = self.decoder.decode(&events, ("", 0), &output.schema(), origin)?;
        Ok(output.push(batch))
    }

    fn serve(&self, mut stream: TcpStream, peer: SocketAddr, output: &dyn SourceOutput) -> Result<()> {
        stream.set_nonblocking(false)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(POLL * 2))?;
        stream.set_write_timeout(Some(REBIND * 5))?;
        let mut frames = RpcFramer::default();
        let mut buffer = vec![0; READ_BYTES];
        let mut last_received = Instant::now();
        let mut zlib = None;
        let mut is_first = true;
        while output.pause(Duration::ZERO) && last_received.elapsed() < SILENCE {
            let bytes = match stream.read(&mut buffer) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted) =>
                {
                    continue;
                }
                Ok(0) | Err(_) => break,
                Ok(read) => &buffer[..read],
            };
            let codecs = || (ZlibDecoder::new(Vec::new()), ZlibEncoder::new(Vec::new(), Default::default()));
            let zlib = zlib.get_or_insert_with(|| (bytes[0] == ZLIB).then(codecs));
            match zlib {
                Some((decoder, _)) => {
                    decoder.write_all(bytes).and_then(|()| decoder.flush())?;
                    frames.unread.append(decoder.get_mut());
                }
                None => frames.unread.extend(bytes),
            }
            while let Some((serial, call)) = frames.next()? {
                let events = wire::read_call(&call, is_first)?;
                let is_stored = match events {
                    Some(events) => Some(self.store(events.into(), peer, output)?),
                    None => None,
                };
                let mut reply = wire::reply(serial, is_first, is_stored);
                if let Some((_, encoder)) = zlib {
                    encoder.write_all(&reply).and_then(|()| encoder.flush())?;
                    reply = std::mem::take(encoder.get_mut());
                }
                stream.write_all(&reply)?;
                is_first = false;
            }
            last_received = Instant::now();
        }
        Ok(())
    }

    fn accept(&self, listener: &TcpListener, output: &dyn SourceOutput) {
        std::thread::scope(|scope| {
            let mut agents = Vec::new();
            let mut wait = Duration::ZERO;
            while output.pause(wait) {
                agents.retain(|agent: &std::thread::ScopedJoinHandle<'_, ()>| !agent.is_finished());
                let accepted = if agents.len() < MOST_AGENTS { listener.accept().ok() } else { None };
                wait = if accepted.is_some() { Duration::ZERO } else { POLL };
                let Some((stream, peer)) = accepted else { continue };
                let serve = move || {
                    if let Err(error) = self.serve(stream, peer, output) {
                        tracing::warn!("the Flume agent {peer} was cut off: {error}");
                    }
                };
                if let Ok(agent) = std::thread::Builder::new().name("flume".into()).spawn_scoped(scope, serve) {
                    agents.push(agent);
                }
            }
        });
    }
}

impl Push for Flume {
    fn run(&self, output: &dyn SourceOutput) {
        let mut wait = Duration::ZERO;
        while output.pause(wait) {
            let bound = self.bind();
            output.report(bound.as_ref().err().map(ToString::to_string));
            if let Ok(listener) = &bound {
                self.accept(listener, output);
            }
            wait = REBIND;
        }
    }
}
