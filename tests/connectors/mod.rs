//! Each connector against its server, on loopback. `tests/install-servers` installs the servers, and
//! each test starts its own.

mod buckets;
mod chaos;
mod examples;
mod fault_proxy;
mod flume;
mod kafka;
mod kafka_sink;
mod kinesis;
mod postgres;
mod receiver;
pub mod services;
mod webhook;
