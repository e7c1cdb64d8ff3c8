//! What tells that a file has changed.

use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Version {
    pub length: u64,
    modified: Option<SystemTime>,
}

impl Version {
    /// To the second, since a store's listing can be more precise than its headers.
    pub fn of_object(object: &object_store::ObjectMeta) -> Self {
        let modified = Duration::from_secs(object.last_modified.timestamp().unsigned_abs());
        Self { length: object.size, modified: SystemTime::UNIX_EPOCH.checked_add(modified) }
    }

    pub fn of(path: &Path) -> io::Result<Self> {
        path.metadata().map(|file| Self { length: file.len(), modified: file.modified().ok() })
    }
}
