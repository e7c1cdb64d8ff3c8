//! What tells that a file has changed.

use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Version {
    pub length: u64,
    modified: Option<SystemTime>,
    /// A hash of an object's tag.
    tag: u64,
}

impl Version {
    /// That of what is no file.
    pub const NONE: Self = Self { length: 0, modified: None, tag: 0 };

    /// One that equals no other, for a file that changed while it was looked at.
    pub fn unique() -> Self {
        Self { modified: Some(SystemTime::now()), ..Self::NONE }
    }

    /// To the second, since a store's listing can be more precise than its headers.
    pub fn of_object(object: &object_store::ObjectMeta) -> Self {
        let modified = Duration::from_secs(object.last_modified.timestamp().unsigned_abs());
        let tag = object.e_tag.as_deref().unwrap_or_default().trim_matches('"').bytes();
        let tag = tag.fold(0, |hash: u64, byte| hash.wrapping_mul(257).wrapping_add(byte.into()));
        Self { length: object.size, modified: SystemTime::UNIX_EPOCH.checked_add(modified), tag }
    }

    pub fn of(path: &Path) -> io::Result<Self> {
        path.metadata().map(|file| Self {
            length: file.len(),
            modified: file.modified().ok(),
            tag: 0,
        })
    }
}
