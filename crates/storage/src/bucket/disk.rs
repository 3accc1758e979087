//! A bucket as a [`Disk`] for files that are written once. Folders need no making or syncing, and a
//! file exists from its `sync` on.

use std::any::Any;
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use object_store::{
    Attribute, Attributes, GetOptions, MultipartUpload, ObjectStoreExt, PutMultipartOptions, PutOptions,
};

use super::{Bucket, call};
use crate::disk::{Disk, DiskFile, named, unless_gone};
use crate::random::random_id;

/// S3 takes up to 10,000 parts, of at least 5 MB each.
const PART_BYTES: usize = 16 << 20;
/// Tells an object's copies from all others.
const FILE_ID: Attribute = Attribute::Metadata(std::borrow::Cow::Borrowed("tidemill-file"));

struct Upload {
    bucket: Bucket,
    path: PathBuf,
    attributes: Attributes,
    unsent: Vec<u8>,
    parts: Option<Box<dyn MultipartUpload>>,
}

impl Upload {
    fn send_part(&mut self) -> io::Result<()> {
        let Self { bucket, path, attributes, unsent, parts } = self;
        call("write", path, async {
            let options = PutMultipartOptions { attributes: attributes.clone(), ..Default::default() };
            let parts = match parts {
                Some(parts) => parts,
                None => parts.insert(bucket.store.put_multipart_opts(&bucket.key(path)?, options).await?),
            };
            parts.put_part(std::mem::take(unsent).into()).await
        })
    }
}

impl Write for Upload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsent.len() == PART_BYTES {
            self.send_part()?;
        }
        let taken = bytes.len().min(PART_BYTES - self.unsent.len());
        self.unsent.write(&bytes[..taken])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl DiskFile for Upload {
    fn sync(&mut self) -> io::Result<()> {
        if self.parts.is_some() {
            self.send_part()?;
        }
        let Self { bucket, path, attributes, unsent, parts } = self;
        let options = PutOptions { attributes: attributes.clone(), ..Default::default() };
        call("write", path, async {
            match parts {
                Some(parts) => parts.complete().await,
                None => bucket.store.put_opts(&bucket.key(path)?, std::mem::take(unsent).into(), options).await,
            }
        })?;
        self.parts = None;
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        // S3 keeps, and bills for, the parts of an upload that never ends.
        if let Some(parts) = &mut self.parts {
            call("give up", &self.path, parts.abort()).ok();
        }
    }
}

impl Bucket {
    /// What tells the object at `path` from others, if there is one.
    fn file_id(&self, path: &Path) -> io::Result<Option<Option<String>>> {
        unless_gone(call("look for", path, async {
            let found = self.store.get_opts(&self.key(path)?, GetOptions::default().with_head(true)).await?;
            Ok(found.attributes.get(&FILE_ID).map(|file_id| file_id.to_string()).or(found.meta.e_tag))
        }))
    }
}

fn unsupported<T>(action: &str, path: &Path) -> io::Result<T> {
    Err(named(action, path, ErrorKind::Unsupported.into()))
}

impl Disk for Bucket {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        let attributes = Attributes::from_iter([(FILE_ID, format!("{:016x}", random_id()?))]);
        Ok(Box::new(Upload { bucket: self.clone(), path: path.into(), attributes, unsent: Vec::new(), parts: None }))
    }

    fn truncate(&self, path: &Path, _: u64) -> io::Result<()> {
        unsupported("cut", path)
    }

    fn read(&self, path: &Path, range: Option<Range<u64>>) -> io::Result<Vec<u8>> {
        match range {
            Some(range) if range.is_empty() => Ok(Vec::new()),
            Some(range) => {
                call("read", path, async { Ok(self.store.get_range(&self.key(path)?, range).await?.into()) })
            }
            None => Ok(self.fetch(path)?.1.into()),
        }
    }

    fn exists(&self, path: &Path) -> io::Result<bool> {
        Ok(self.about(path)?.is_some())
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let found = call("list", folder, async { self.store.list_with_delimiter(Some(&self.key(folder)?)).await })?;
        Ok(found.objects.iter().filter_map(|object| object.location.filename().map(str::to_owned)).collect())
    }

    fn has_folders(&self) -> bool {
        false
    }

    fn make_folder(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn sync_folder(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    /// S3 copies and then deletes. A call that was cut off between the two is finished by the next.
    fn rename_new(&self, from: &Path, to: &Path) -> io::Result<()> {
        let keys = || Ok::<_, object_store::Error>((self.key(from)?, self.key(to)?));
        let (source, target) = call("publish", to, async { keys() })?;
        if self.is_file_system() {
            return call("publish", to, self.store.rename_if_not_exists(&source, &target));
        }
        match self.file_id(to)? {
            None => {
                call("publish", to, self.store.copy(&source, &target))?;
                // S3 answers a copy with 200 before it has copied, and puts any later error into the reply's body.
                if self.file_id(to)?.is_none() {
                    return Err(named("publish", to, io::Error::other("the copy was accepted, and is not there")));
                }
            }
            taken if taken == self.file_id(from)? => {}
            _ => return Err(named("publish", to, ErrorKind::AlreadyExists.into())),
        }
        self.remove(from)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        call("remove", path, async { self.store.delete(&self.key(path)?).await })
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        unsupported("lock", path)
    }
}

/// The bucket that `path` is in, or else `local`.
pub fn disk_for(path: &Path, local: &Arc<dyn Disk>) -> io::Result<Arc<dyn Disk>> {
    Ok(Bucket::of(path)?.map_or_else(|| Arc::clone(local), |bucket| Arc::new(bucket)))
}
