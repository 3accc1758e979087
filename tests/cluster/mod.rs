//! A leader, executors and standbys, all of them real processes.

mod faults;
mod guards;
mod programs;
mod sharing;
mod site;

use std::net::TcpListener;
use std::process::Child;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Server, command, eventually, signal};

/// No other test binds a port on this address, so one stays free between a leader's starts.
pub fn free_address() -> String {
    let host = if cfg!(target_os = "linux") { "127.0.0.2:0" } else { "127.0.0.1:0" };
    TcpListener::bind(host).unwrap().local_addr().unwrap().to_string()
}

pub struct Executor {
    process: Child,
    /// Its working and temporary folder.
    folder: TempDir,
}

impl Executor {
    pub fn start(scheduler: &str, flags: &[&str]) -> Self {
        Self::with(scheduler, flags, &[])
    }

    pub fn with(scheduler: &str, flags: &[&str], variables: &[(&str, String)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut command = command(folder.path());
        command
            .args(["executor", "--parallelism", "1", "--scheduler", scheduler])
            .args(flags)
            .env("TMPDIR", folder.path())
            .envs(variables.to_vec());
        let process = command.stderr(std::fs::File::create(folder.path().join("output")).unwrap()).spawn().unwrap();
        Self { process, folder }
    }

    fn signal(&self, name: &str) {
        signal(&self.process, name);
    }

    fn output(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("output")).unwrap()
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().unwrap();
    }
}

fn executors(leader: &Server) -> Vec<Value> {
    leader.call("GET /v1/executors", "")["executors"].as_array().unwrap().clone()
}

pub fn await_executors(leader: &Server, count: usize) {
    eventually("the executors join", || executors(leader).len() == count);
}
