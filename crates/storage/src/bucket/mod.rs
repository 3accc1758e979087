//! S3 and HDFS, through `object_store`. A path here is a whole URL, such as `s3://bucket/folder/file`,
//! and an object appears whole or not at all.

mod disk;
mod log;
#[cfg(feature = "s3")]
mod s3;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::path::Path as Key;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;

use crate::disk::{named, unless_gone};
use crate::network::{block_on, with_causes};

pub use disk::disk_for;
pub(crate) use log::{ObjectLog, take_over, trim};

/// HDFS's client waits for good on a server that has hung.
const CALL_TIMEOUT: Duration = Duration::from_secs(600);

static OPENED: Mutex<BTreeMap<String, Bucket>> = Mutex::new(BTreeMap::new());

/// A bucket of S3, or one HDFS.
#[derive(Clone)]
pub struct Bucket {
    /// Such as `s3://bucket`.
    root: String,
    pub store: Arc<dyn ObjectStore>,
}

/// The `scheme://authority` of a path that is a URL.
fn root_of(path: &Path) -> Option<&str> {
    let text = path.to_str()?;
    let is_scheme = |scheme: &str| scheme.chars().all(|c| c.is_ascii_alphanumeric());
    let (scheme, rest) = text.split_once("://").filter(|(scheme, _)| is_scheme(scheme) && *scheme != "file")?;
    Some(&text[..scheme.len() + 3 + rest.find('/').unwrap_or(rest.len())])
}

/// A client for the store at `root`. It must be made on the network's runtime, which then runs its I/O.
async fn client(root: &str) -> object_store::Result<Arc<dyn ObjectStore>> {
    match root.split_once("://") {
        #[cfg(feature = "s3")]
        Some(("s3", name)) if s3::is_bucket_name(name) => Ok(Arc::new(s3::open(name).await?)),
        #[cfg(feature = "hdfs")]
        Some(("hdfs", _)) => {
            let builder = hdfs_native_object_store::HdfsObjectStoreBuilder::new().with_url(root);
            Ok(Arc::new(builder.with_io_runtime(tokio::runtime::Handle::current()).build()?))
        }
        _ => Err(object_store::Error::NotSupported {
            source: "a URL starts with s3://bucket or hdfs://host:port".into(),
        }),
    }
}

pub fn is_url(path: &Path) -> bool {
    root_of(path).is_some()
}

fn io_error(error: object_store::Error) -> io::Error {
    use object_store::Error as E;
    let (message, kind) = match &error {
        E::NotFound { .. } => (with_causes(&error), ErrorKind::NotFound),
        E::AlreadyExists { .. } => (with_causes(&error), ErrorKind::AlreadyExists),
        E::PermissionDenied { .. } | E::Unauthenticated { .. } => (with_causes(&error), ErrorKind::PermissionDenied),
        E::InvalidPath { .. } => {
            (with_causes(&error) + "; an object with such a name must be renamed", ErrorKind::Other)
        }
        _ => (with_causes(&error), ErrorKind::Other),
    };
    // S3 explains itself in a page of XML, which may quote the request.
    let tag = |name: &str| Some(message.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
    match (tag("Code"), tag("Message")) {
        (Some("NoSuchBucket"), _) => io::Error::other("the bucket does not exist"),
        (Some(code), Some(why)) => io::Error::new(kind, format!("{why} ({code})")),
        _ => io::Error::new(kind, message),
    }
}

impl Bucket {
    /// Where `path` is, unless it is local. Nothing is asked of the store yet.
    pub fn of(path: &Path) -> io::Result<Option<Self>> {
        let Some(root) = root_of(path) else { return Ok(None) };
        if let Some(bucket) = OPENED.lock().get(root) {
            return Ok(Some(bucket.clone()));
        }
        let store = call("open", path, client(root))?;
        let bucket = Self { root: root.to_owned(), store };
        Ok(Some(OPENED.lock().entry(root.to_owned()).or_insert(bucket).clone()))
    }

    pub fn root(&self) -> &str {
        &self.root
    }

    /// Whether a file can be seen while it is written, and renamed in one step.
    pub fn is_file_system(&self) -> bool {
        self.root.starts_with("hdfs:")
    }

    fn key(&self, path: &Path) -> object_store::Result<Key> {
        Ok(Key::parse(path.to_string_lossy().strip_prefix(&self.root).unwrap_or_default())?)
    }

    /// Every object below `folder`, by its name within that.
    pub fn list_all(&self, folder: &Path) -> io::Result<Vec<(String, ObjectMeta)>> {
        call("list", folder, async {
            let prefix = self.key(folder)?;
            let name = |object: ObjectMeta| {
                (object.location.as_ref()[prefix.as_ref().len()..].trim_start_matches('/').to_owned(), object)
            };
            self.store.list(Some(&prefix)).map_ok(name).try_collect().await
        })
    }

    /// Asks for little, to find out whether `folder` can be listed.
    pub fn probe(&self, folder: &Path) -> io::Result<()> {
        call("list", folder, async { self.store.list(Some(&self.key(folder)?)).try_next().await.map(drop) })
    }

    pub fn about(&self, path: &Path) -> io::Result<Option<ObjectMeta>> {
        if self.key(path).is_ok_and(|key| key.as_ref().is_empty()) {
            return Ok(None);
        }
        unless_gone(call("look for", path, async { self.store.head(&self.key(path)?).await }))
    }

    pub fn fetch(&self, path: &Path) -> io::Result<(ObjectMeta, Bytes)> {
        self.get(path, GetOptions::default())
    }

    pub fn fetch_range(&self, path: &Path, range: Range<u64>) -> io::Result<(ObjectMeta, Bytes)> {
        self.get(path, GetOptions::default().with_range(Some(range)))
    }

    fn get(&self, path: &Path, options: GetOptions) -> io::Result<(ObjectMeta, Bytes)> {
        call("read", path, async {
            let found = self.store.get_opts(&self.key(path)?, options).await?;
            Ok((found.meta.clone(), found.bytes().await?))
        })
    }
}

fn call<T>(action: &str, path: &Path, work: impl Future<Output = object_store::Result<T>>) -> io::Result<T> {
    let answer = block_on(async { tokio::time::timeout(CALL_TIMEOUT, work).await?.map_err(io_error) });
    answer.map_err(|error| named(action, path, error))
}
