//! The file that says which format a data folder has, and its upgrade.
//!
//! Each format's reader also reads all that its predecessor wrote. So an upgrade only changes the number, which keeps
//! earlier releases out. State takes its new form as it is next saved, and a crash at any point loses nothing.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::disk::{Disk, damaged, write_new};

pub(crate) const MARKER: &str = "tidemill.json";
/// A disk cannot replace a file in one step. This one takes the marker's place, and stands for it meanwhile.
const NEXT_MARKER: &str = "upgraded.json";

/// The formats of a folder on a disk and in a bucket, oldest first. Those two differ only in the log.
const DISK_FORMATS: [u32; 2] = [1, 3];
const BUCKET_FORMATS: [u32; 2] = [2, 4];

#[derive(Serialize, Deserialize)]
struct Marker {
    format: u32,
}

fn readable_formats(disk: &dyn Disk) -> [u32; 2] {
    if disk.has_folders() { DISK_FORMATS } else { BUCKET_FORMATS }
}

/// The format of the folder `root`, or `None` if it is no data folder. It fails if that format cannot be read.
pub(crate) fn read_format(disk: &dyn Disk, root: &Path) -> io::Result<Option<u32>> {
    for name in [MARKER, NEXT_MARKER] {
        let path = root.join(name);
        if disk.exists(&path)? {
            let Marker { format } =
                serde_json::from_slice(&disk.read(&path, None)?).map_err(|error| damaged(&path, error))?;
            return check_format(disk, root, format).map(|()| Some(format));
        }
    }
    Ok(None)
}

fn check_format(disk: &dyn Disk, root: &Path, found: u32) -> io::Result<()> {
    let why = if readable_formats(disk).contains(&found) {
        return Ok(());
    } else if DISK_FORMATS.contains(&found) {
        "was written on a disk, and opens only on one".to_owned()
    } else if BUCKET_FORMATS.contains(&found) {
        "was written in S3 or HDFS, and opens only there".to_owned()
    } else {
        let [.., newest] = BUCKET_FORMATS;
        format!("has format {found}, and this Tidemill reads up to {newest}: use a newer one")
    };
    Err(io::Error::other(format!("the data folder {} {why}", root.display())))
}

/// Gives the folder the newest format, whether it had an earlier one or none. Only its writer may call this.
pub(crate) fn write_format(disk: &dyn Disk, root: &Path) -> io::Result<()> {
    let [.., format] = readable_formats(disk);
    let marker = root.join(MARKER);
    let next = root.join(NEXT_MARKER);
    let bytes = serde_json::to_vec(&Marker { format })?;
    let found = read_format(disk, root)?;
    let has_marker = disk.exists(&marker)?;
    if has_marker && found == Some(format) {
        return Ok(());
    }
    if found.is_none() || !disk.has_folders() {
        return write_new(disk, &marker, &bytes);
    }
    if !disk.exists(&next)? {
        write_new(disk, &next, &bytes)?;
    }
    // An earlier attempt may have died before it made the next marker's name durable.
    disk.sync_folder(root)?;
    if has_marker {
        disk.remove(&marker)?;
    }
    disk.rename_new(&next, &marker)?;
    disk.sync_folder(root)
}
