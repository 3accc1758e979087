//! A message's headers as bytes. rdkafka's own accessor panics on a name that is not UTF-8, which any
//! producer can send.

use std::ffi::CStr;
use std::ptr::{null, null_mut};

use rdkafka::bindings::{rd_kafka_header_get_all, rd_kafka_message_headers};
use rdkafka::message::BorrowedMessage;
use rdkafka::types::RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR as FOUND;

#[inline]
#[allow(unsafe_code)]
pub(super) fn each(message: &BorrowedMessage<'_>, mut take: impl FnMut(&[u8], Option<&[u8]>)) {
    let mut all = null_mut();
    let mut name = null();
    let mut value = null();
    let mut size = 0;
    let mut at = 0;
    // SAFETY: what these calls find lives as long as the message, and each name ends in a zero.
    unsafe {
        let has_any = rd_kafka_message_headers(message.ptr(), &mut all) == FOUND;
        while has_any && rd_kafka_header_get_all(all, at, &mut name, &mut value, &mut size) == FOUND {
            let value = (!value.is_null()).then(|| std::slice::from_raw_parts(value.cast(), size));
            take(CStr::from_ptr(name).to_bytes(), value);
            at += 1;
        }
    }
}
