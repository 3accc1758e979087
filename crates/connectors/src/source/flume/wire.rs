//! Avro RPC as Flume's sink speaks it over Netty. A frame is a serial number, a count, and that many
//! buffers with their lengths. The first call on a connection starts with a handshake.

use tidemill_common::units::format_size;
use tidemill_common::{Kind, Result};
use tidemill_formats::read::{take_bytes, take_number};

use crate::source::messages::{BrokerMessage, Messages};

pub(super) const LARGEST_FRAME: usize = 64 << 20;
const MOST_BUFFERS: usize = 1 << 20;
const HASH_BYTES: usize = 16;
/// "Both of us know the protocol", with no protocol, hash or metadata after it.
const HANDSHAKE: &[u8] = &[0, 0, 0, 0];

/// Gathers frames from bytes that come in pieces.
#[derive(Default)]
pub(super) struct RpcFramer {
    pub unread: Vec<u8>,
    /// The serial number of the frame in progress, and how many of its buffers are to come.
    begun: Option<(u32, usize)>,
    body: Vec<u8>,
}

fn take_u32(rest: &mut &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?))
}

impl RpcFramer {
    /// The next whole frame: its serial number, and its buffers as one.
    pub fn next(&mut self) -> Result<Option<(u32, Vec<u8>)>> {
        let too_large = || {
            Kind::TooLarge.error(format!(
                "it does not speak Avro RPC, or sent over {} in one call",
                format_size(LARGEST_FRAME as u64)
            ))
        };
        let mut rest = &self.unread[..];
        let whole = loop {
            let mut ahead = rest;
            match &mut self.begun {
                Some((serial, 0)) => break Some(*serial),
                Some((_, left)) => {
                    let Some(length) = take_u32(&mut ahead).map(|length| length as usize) else { break None };
                    if self.body.len() + length > LARGEST_FRAME {
                        return Err(too_large());
                    }
                    let Some(buffer) = ahead.split_off(..length) else { break None };
                    self.body.extend(buffer);
                    *left -= 1;
                }
                None => {
                    let Some((serial, count)) = take_u32(&mut ahead).zip(take_u32(&mut ahead)) else { break None };
                    if count as usize > MOST_BUFFERS {
                        return Err(too_large());
                    }
                    self.begun = Some((serial, count as usize));
                }
            }
            rest = ahead;
        };
        self.unread.drain(..self.unread.len() - rest.len());
        let Some(serial) = whole else { return Ok(None) };
        self.begun = None;
        Ok(Some((serial, std::mem::take(&mut self.body))))
    }
}

/// Calls `item` for each item of an array or a map. Every item here takes at least a byte.
fn each<'a>(rest: &mut &'a [u8], mut item: impl FnMut(&mut &'a [u8]) -> Option<()>) -> Option<()> {
    loop {
        let count = take_number(rest)?;
        match count {
            0 => return Some(()),
            ..0 => drop(take_number(rest)?),
            _ => {}
        }
        (0..count.unsigned_abs()).try_for_each(|_| item(rest))?;
    }
}

fn skip_metadata(rest: &mut &[u8]) -> Option<()> {
    each(rest, |rest| take_bytes(rest).and(take_bytes(rest)).map(drop))
}

fn skip_handshake(rest: &mut &[u8]) -> Option<()> {
    rest.split_off(..HASH_BYTES)?;
    if take_number(rest)? == 1 {
        take_bytes(rest)?;
    }
    rest.split_off(..HASH_BYTES)?;
    if take_number(rest)? == 1 { skip_metadata(rest) } else { Some(()) }
}

fn take_event(rest: &mut &[u8], events: &mut Messages) -> Option<()> {
    each(rest, |rest| {
        let name = take_bytes(rest)?;
        let value = take_bytes(rest)?;
        events.header(name, Some(value));
        Some(())
    })?;
    events.push(BrokerMessage {
        value: Some(take_bytes(rest)?),
        offset: events.len() as i64,
        ..BrokerMessage::default()
    });
    Some(())
}

/// The events of a call, or `None` if it is only a handshake.
pub(super) fn read_call(mut call: &[u8], is_first: bool) -> Result<Option<Messages>> {
    let rest = &mut call;
    let mut events = Messages::default();
    let greeted = if is_first { skip_handshake(rest) } else { Some(()) };
    let read = match greeted.and_then(|()| skip_metadata(rest)).and_then(|()| take_bytes(rest)) {
        Some(b"") => return Ok(None),
        Some(b"append") => take_event(rest, &mut events),
        Some(b"appendBatch") => each(rest, |rest| take_event(rest, &mut events)),
        _ => None,
    };
    if read.is_none() || !rest.is_empty() {
        return Err(Kind::Data.error("it sent a call that is not Flume's append or appendBatch"));
    }
    Ok(Some(events))
}

/// The frame that answers a call. `is_stored` is `None` for a bare handshake.
pub(super) fn reply(serial: u32, is_first: bool, is_stored: Option<bool>) -> Vec<u8> {
    // No metadata, no error, and then OK or FAILED.
    let answer = is_stored.map(|is_stored| [0, 0, if is_stored { 0 } else { 2 }]);
    let body = [if is_first { HANDSHAKE } else { &[] }, answer.as_ref().map_or(&[], |answer| &answer[..])].concat();
    [[serial, 1, body.len() as u32].map(u32::to_be_bytes).concat(), body].concat()
}
