//! The real binary, serving on a free loopback port from a scratch folder.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use serde_json::Value;
use tempfile::TempDir;
use ureq::http::{Request, Response};

use super::eventually;
use crate::cluster::{Executor, await_executors, free_address};

const TIDEMILL: &str = env!("CARGO_BIN_EXE_tidemill");

pub fn command(folder: &Path) -> Command {
    command_of(Path::new(TIDEMILL), folder)
}

pub fn command_of(program: &Path, folder: &Path) -> Command {
    let mut command = Command::new(program);
    command.current_dir(folder).stdin(Stdio::null());
    command
}

pub fn signal(process: &Child, name: &str) {
    assert!(Command::new("bash").args(["-c", &format!("kill -{name} {}", process.id())]).status().unwrap().success());
}

pub struct Server {
    pub address: String,
    /// The build that the next start runs.
    pub program: PathBuf,
    pub variables: Vec<(&'static str, String)>,
    arguments: Vec<String>,
    process: Option<Child>,
    pub executors: Vec<Executor>,
    folder: TempDir,
}

impl Server {
    /// Not started yet, so that files can be put in its folder.
    pub fn stopped(arguments: &str) -> Self {
        let arguments = arguments.split(' ').map(str::to_owned).collect();
        Self {
            address: String::new(),
            program: TIDEMILL.into(),
            variables: Vec::new(),
            arguments,
            process: None,
            executors: Vec::new(),
            folder: tempfile::tempdir().unwrap(),
        }
    }

    pub fn new(arguments: &str) -> Self {
        let mut server = Self::stopped(arguments);
        server.restart();
        server
    }

    /// Starts it, with so many executors for all its queries. They have the variables that it has so far.
    pub fn started_with(mut self, executors: usize) -> Self {
        self.add_executors(executors);
        self.restart();
        self
    }

    pub fn add_executors(&mut self, count: usize) {
        let scheduler = free_address();
        let flags = ["--placement", "cluster", "--cluster-listen", &scheduler];
        self.arguments.extend(flags.map(str::to_owned).into_iter().filter(|_| count > 0));
        self.executors = (0..count).map(|_| Executor::with(&scheduler, &[], &self.variables)).collect();
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.folder.path().join(path)
    }

    /// What it has written to standard output and error since it last started.
    pub fn output(&self) -> String {
        std::fs::read_to_string(self.path(".output")).unwrap()
    }

    pub fn restart(&mut self) {
        self.restart_on("127.0.0.1:0");
    }

    pub fn restart_on_its_port(&mut self) {
        self.restart_on(&self.address.clone());
    }

    fn restart_on(&mut self, address: &str) {
        self.launch(address);
        self.await_address();
        if !self.executors.is_empty() {
            await_executors(self, self.executors.len());
        }
    }

    /// Starts it, and does not wait.
    pub fn launch(&mut self, address: &str) {
        self.kill();
        let output = File::create(self.path(".output")).unwrap();
        let mut command = command_of(&self.program, self.folder.path());
        command
            .args(&self.arguments)
            .args(["--listen", address])
            .envs(self.variables.clone())
            .stdout(output.try_clone().unwrap())
            .stderr(output);
        self.process = Some(command.spawn().unwrap());
    }

    pub fn await_address(&mut self) {
        let mut process = self.process.take().unwrap();
        let address = |output: &str| Some(output.split_once("://")?.1.split_once([' ', '\n', '"'])?.0.to_owned());
        eventually("the server says where it listens", || {
            address(&self.output()).is_some() || process.try_wait().unwrap().is_some()
        });
        self.process = Some(process);
        self.address = address(&self.output()).unwrap_or_else(|| panic!("the server ended: {}", self.output()));
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// A command of the binary that talks to this server.
    pub fn client(&self) -> Command {
        let mut command = command(self.folder.path());
        command.env("TIDEMILL_URL", format!("http://{}", self.address));
        command
    }

    fn about_process(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.process.as_ref().unwrap().id()).into()
    }

    pub fn peak_bytes(&self) -> u64 {
        let status = std::fs::read_to_string(self.about_process("status")).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse::<u64>().unwrap() << 10
    }

    /// From files.
    pub fn bytes_read(&self) -> u64 {
        std::fs::read_to_string(self.about_process("io")).unwrap().split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    pub fn cpu_ticks(&self) -> u64 {
        std::fs::read_to_string(self.about_process("stat")).unwrap().split(' ').nth(13).unwrap().parse().unwrap()
    }

    /// How many of its threads have this name.
    pub fn threads_named(&self, name: &str) -> usize {
        let threads = std::fs::read_dir(self.about_process("task")).unwrap().flatten();
        let names = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("comm")).ok());
        names.filter(|found| found.trim_end() == name).count()
    }

    pub fn running_threads(&self) -> usize {
        let threads = std::fs::read_dir(self.about_process("task")).unwrap().flatten();
        threads
            .filter(|thread| {
                std::fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| stat.contains(") R "))
            })
            .count()
    }

    pub fn terminate(&self) {
        self.signal("TERM");
    }

    pub fn signal(&self, name: &str) {
        signal(self.process.as_ref().unwrap(), name);
    }

    pub fn exit_status(&mut self) -> ExitStatus {
        let process = self.process.as_mut().unwrap();
        eventually("the server exits", || process.try_wait().unwrap().is_some());
        self.process.take().unwrap().wait().unwrap()
    }

    /// `call` is a method and a path.
    pub fn open(&self, call: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Response<ureq::Body> {
        let (method, path) = call.split_once(' ').unwrap();
        let request = Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().new_agent();
        match method {
            "POST" => agent.run(request.body(body.as_ref()).unwrap()).unwrap(),
            _ => agent.run(request.body(()).unwrap()).unwrap(),
        }
    }

    pub fn request(&self, call: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> (u16, Value) {
        let mut reply = self.open(call, headers, body);
        (reply.status().as_u16(), serde_json::from_slice(&reply.body_mut().read_to_vec().unwrap()).unwrap_or_default())
    }

    /// A request that must succeed.
    #[track_caller]
    pub fn call(&self, call: &str, body: impl AsRef<[u8]>) -> Value {
        let (status, reply) = self.request(call, &[], body);
        assert!(status < 300, "{call} answered {status}: {reply}");
        reply
    }

    #[track_caller]
    pub fn sql(&self, sql: &str) -> Value {
        self.call("POST /v1/sql", sql)["rows"].take()
    }

    #[track_caller]
    pub fn tick(&self) {
        self.call("POST /v1/clock/tick", "");
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", std::fs::read_to_string(self.path(".output")).unwrap_or_default());
        }
        self.kill();
    }
}
