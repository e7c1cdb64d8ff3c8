//! A local file, read on the thread that decodes it.
//!
//! The store hands each read to another thread and back, and a scan then idles for a third of its time.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;
use object_store::path::Path;
use object_store::{GetResultPayload, ObjectStore, ObjectStoreExt};

use crate::files::Version;

pub(super) struct Local {
    file: File,
    path: PathBuf,
    version: Version,
}

impl Local {
    /// None if the store does not give out its files.
    pub async fn open(store: &dyn ObjectStore, location: &Path) -> io::Result<Option<Self>> {
        Ok(match store.get(location).await?.payload {
            GetResultPayload::File(file, path) => {
                Some(Self { version: Version::of(&path)?, file, path })
            }
            GetResultPayload::Stream(_) => None,
        })
    }

    pub fn read(&mut self, range: &Range<u64>) -> io::Result<Bytes> {
        if range.start > range.end || range.end > self.version.length {
            return Err(io::Error::other(format!("the bytes {range:?} are not in the file")));
        }
        let length = range.end - range.start;
        let mut bytes = Vec::with_capacity(length as usize);
        self.file.seek(SeekFrom::Start(range.start))?;
        match (&self.file).take(length).read_to_end(&mut bytes)? as u64 == length {
            true => Ok(bytes.into()),
            false => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }

    /// Whether it is as it was when it was opened.
    pub fn is_unchanged(&self) -> bool {
        Version::of(&self.path).is_ok_and(|now| now == self.version)
    }
}
