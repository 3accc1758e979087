//! Other people's servers, each in a scratch folder on free loopback ports. Dropping one ends it.

use std::fs::File;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use tempfile::TempDir;

use crate::support::{Server, eventually, write};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
pub const PASSWORD: &str = "open-sesame";

pub struct Service {
    pub address: String,
    processes: Vec<Child>,
    folder: TempDir,
}

pub fn installed(path: &str) -> PathBuf {
    Path::new(&std::env::var("TIDEMILL_TEST_SERVERS").expect("tests/run sets TIDEMILL_TEST_SERVERS")).join(path)
}

/// Ports that nothing listens on. They are below those that the system hands out, so no other test gets them.
pub fn free_ports<const N: usize>() -> [u16; N] {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let next = || 10_000 + ((std::process::id() % 100 * 200 + TRIED.fetch_add(1, Ordering::Relaxed)) % 20_000) as u16;
    [(); N].map(|()| std::iter::repeat_with(next).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap())
}

pub fn nowhere() -> String {
    format!("127.0.0.1:{}", free_ports::<1>()[0])
}

pub fn agent() -> ureq::Agent {
    ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().new_agent()
}

/// Not started yet. Its AWS clients have made-up keys, and know of no address but `endpoint`.
pub fn with_aws(arguments: &str, endpoint: &str) -> Server {
    let mut server = Server::stopped(arguments);
    let fixed = [("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "test"), ("AWS_REGION", "us-east-1")];
    server.variables.extend(fixed.map(|(name, value)| (name, value.to_owned())));
    server.variables.push(("AWS_EC2_METADATA_DISABLED", "true".to_owned()));
    server.variables.push(("AWS_ENDPOINT_URL", format!("http://{endpoint}")));
    server
}

impl Service {
    fn at(address: String) -> Self {
        Self { address, processes: Vec::new(), folder: tempfile::tempdir().unwrap() }
    }

    fn port(&self) -> &str {
        self.address.split_once(':').unwrap().1
    }

    fn start(&mut self, command: &mut Command) {
        let log = File::options().create(true).append(true).open(self.folder.path().join("log")).unwrap();
        command.current_dir(self.folder.path()).stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        self.processes.push(command.spawn().unwrap());
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    fn finish(&mut self, command: &mut Command) {
        self.start(command);
        assert!(self.processes.pop().unwrap().wait().unwrap().success(), "{}", self.log());
    }

    fn once(mut self, is_ready: impl Fn(&Self) -> bool) -> Self {
        eventually("the service is ready", || {
            let has_ended = self.processes.iter_mut().any(|process| process.try_wait().unwrap().is_some());
            assert!(!has_ended, "{}", self.log());
            TcpStream::connect(&self.address).is_ok() && is_ready(&self)
        });
        self
    }

    /// `TIDEMILL_TEST_KAFKA` names a broker to use instead. It must advertise that same `127.0.0.1:port`.
    pub fn kafka() -> Self {
        if let Ok(address) = std::env::var("TIDEMILL_TEST_KAFKA") {
            return Self::at(address);
        }
        let (mut this, mut command) = (Self::at(nowhere()), Command::new(installed("noida-db")));
        command.args("start --only kafka --host 127.0.0.1 --data-dir data --kafka-port".split(' ')).arg(this.port());
        this.start(&mut command);
        this.once(|_| true)
    }

    pub fn kinesis() -> Self {
        let (mut this, module) = (Self::at(nowhere()), installed("node/node_modules/kinesalite"));
        let settings = "{createStreamMs: 0, updateStreamMs: 0}";
        let script = format!("require({module:?})({settings}).listen({}, '127.0.0.1')", this.port());
        this.start(Command::new("node").args(["-e", &script]));
        this.once(|_| true)
    }

    /// Ends TLS in front of `plain`, with `cert.pem` and `key.pem` from `folder`.
    pub fn tls_in_front_of(plain: &Self, folder: &Path) -> Self {
        let mut this = Self::at(nowhere());
        let script = format!(
            "const pem = {{cert: fs.readFileSync({:?}), key: fs.readFileSync({:?})}};
             const relay = (client) => stream.pipeline(client, net.connect({}, '127.0.0.1'), client, () => {{}});
             tls.createServer(pem, relay).listen({}, '127.0.0.1')",
            folder.join("cert.pem"),
            folder.join("key.pem"),
            plain.port(),
            this.port()
        );
        this.start(Command::new("node").args(["-e", &script]));
        this.once(|_| true)
    }

    /// It has the bucket `lake`, and takes requests that are not signed.
    pub fn s3() -> Self {
        let [s3, ports @ ..] = free_ports::<8>();
        let names = "master.port volume.port filer.port master.port.grpc volume.port.grpc filer.port.grpc s3.port.grpc";
        let flags = "server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -volume.max=100 \
                     -master.volumeSizeLimitMB=64 -volume.minFreeSpace=0 -s3 -s3.ip.bind=127.0.0.1 -s3.port.iceberg=0";
        let (mut this, mut command) =
            (Self::at(format!("127.0.0.1:{s3}")), Command::new(installed("seaweedfs/bin/weed")));
        command.args(flags.split(' ')).arg(format!("-s3.port={s3}"));
        command.env_clear().args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock", "-s3.config=users.json"]);
        let users = r#"{"identities": [{"name": "anonymous", "actions": ["Admin", "Read", "Write", "List"]},
            {"name": "test", "credentials": [{"accessKey": "test", "secretKey": "test"}], "actions": ["Admin"]}]}"#;
        write(&this.folder.path().join("users.json"), users);
        this.start(command.args(names.split(' ').zip(ports).map(|(name, port)| format!("-{name}={port}"))));
        let put = |this: &Self, path| agent().put(format!("http://{}/{path}", this.address)).send("").unwrap().status();
        this.once(|this| !put(this, "lake").is_server_error() && put(this, "lake/_ready").is_success())
    }

    pub fn hdfs() -> Self {
        let mut this = Self::at(nowhere());
        let folder = this.folder.path().to_owned();
        let mut settings = vec![
            ("fs.defaultFS", format!("hdfs://{}", this.address)),
            ("hadoop.tmp.dir", folder.display().to_string()),
            ("dfs.webhdfs.enabled", "false".to_owned()),
            ("dfs.replication", "1".to_owned()),
            ("dfs.permissions.enabled", "false".to_owned()),
            ("dfs.datanode.hostname", "127.0.0.1".to_owned()),
            ("dfs.namenode.datanode.registration.ip-hostname-check", "false".to_owned()),
        ];
        let addresses =
            "dfs.namenode.http-address dfs.datanode.address dfs.datanode.http.address dfs.datanode.ipc.address";
        settings.extend(addresses.split(' ').map(|name| (name, "127.0.0.1:0".to_owned())));
        let property =
            |(name, value): &(&str, String)| format!("<property><name>{name}</name><value>{value}</value></property>");
        let site = format!("<configuration>{}</configuration>", settings.iter().map(property).collect::<String>());
        for name in ["core-site.xml", "hdfs-site.xml"] {
            write(&folder.join("conf").join(name), &site);
        }
        let logging = "log4j.rootLogger=INFO,out\nlog4j.appender.out=org.apache.log4j.ConsoleAppender\n\
                       log4j.appender.out.layout=org.apache.log4j.SimpleLayout";
        write(&folder.join("conf/log4j.properties"), logging);
        for name in ["hdfs", "datanode", "static"] {
            std::fs::create_dir_all(folder.join("conf/webapps").join(name)).unwrap();
        }
        let node = |class: &str| {
            let mut command = Command::new("java");
            command.args([
                "-Xmx512m",
                "-XX:TieredStopAtLevel=1",
                "-cp",
                &format!("conf:{}", installed("jars/*").display()),
            ]);
            command.arg(format!("org.apache.hadoop.hdfs.server.{class}"));
            command
        };
        this.finish(node("namenode.NameNode").arg("-format"));
        this.start(&mut node("namenode.NameNode"));
        let mut this = this.once(|_| true);
        this.start(&mut node("datanode.DataNode"));
        this.once(|this| this.log().contains("Successfully sent block report"))
    }

    /// Its user is `tidemill`, with [`PASSWORD`].
    pub fn postgres() -> Self {
        let mut this = Self::at(nowhere());
        let is_root = this.folder.path().metadata().unwrap().uid() == 0;
        std::fs::set_permissions(this.folder.path(), PermissionsExt::from_mode(0o777)).unwrap();
        write(&this.folder.path().join("password"), PASSWORD);
        let program = |name: &str, arguments: &str| {
            let mut command = Command::new(installed("postgres").canonicalize().unwrap().join(name));
            if is_root {
                command.uid(NOBODY).gid(NOBODY);
            }
            command.args(arguments.split(' '));
            command
        };
        this.finish(&mut program(
            "initdb",
            "-D data -U tidemill --pwfile password -A scram-sha-256 -E UTF8 --no-locale -N",
        ));
        let arguments = format!("-D data -c listen_addresses=127.0.0.1 -c unix_socket_directories= -p {}", this.port());
        this.start(&mut program("postgres", &arguments));
        this.once(|this| this.log().contains("ready to accept connections"))
    }

    /// The lines that `psql` prints.
    #[track_caller]
    pub fn psql(&self, sql: &str) -> Vec<String> {
        let url = format!("postgres://tidemill:{PASSWORD}@{}/postgres", self.address);
        let output =
            Command::new(installed("postgres/psql")).args([&url, "-qAtXc", sql]).env("PGTZ", "UTC").output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().lines().map(str::to_owned).collect()
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        for process in &mut self.processes {
            _ = process.kill();
            _ = process.wait();
        }
    }
}
