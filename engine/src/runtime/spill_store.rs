//! Bytes that are put aside: the first in memory, and the rest in a file.
//!
//! The file has no name, so nothing is left of it however the process ends.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Mutex;

use datafusion::execution::SessionState;

use super::lock::locked;
use super::memory::{Reservation, memory_limit};
use crate::ErrorKind;
use crate::error::{Outcome, fail};

/// What stays in memory: at most this, and a sixteenth of a limit.
const ROOM: usize = 256 << 20;

pub(crate) struct SpillStore {
    reservation: Reservation,
    /// None if the session writes no temporary files.
    folder: Option<PathBuf>,
    max_length: u64,
    has_limit: bool,
    filled: Mutex<Filled>,
}

struct Filled {
    room: usize,
    file: Option<File>,
    length: u64,
}

pub(crate) enum SpilledBytes {
    InMemory(Box<[u8]>),
    /// The start and the length in the file.
    InFile(u64, usize),
}

impl SpilledBytes {
    pub fn len(&self) -> usize {
        match self {
            Self::InMemory(bytes) => bytes.len(),
            Self::InFile(_, length) => *length,
        }
    }
}

impl SpillStore {
    pub fn new(state: &SessionState, what: &str) -> Self {
        let disk = &state.runtime_env().disk_manager;
        // DataFusion's folder in the system's is made when it is first needed.
        let folder = || disk.temp_dir_paths().pop().unwrap_or_else(std::env::temp_dir);
        let room = memory_limit(state).map_or(ROOM, |limit| ROOM.min(limit / 16));
        Self {
            reservation: Reservation::new(state, what),
            folder: disk.tmp_files_enabled().then(folder),
            has_limit: memory_limit(state).is_some(),
            max_length: disk.max_temp_directory_size(),
            filled: Mutex::new(Filled { room, file: None, length: 0 }),
        }
    }

    pub fn put(&self, bytes: &[u8]) -> Outcome<SpilledBytes> {
        let in_memory =
            || self.reservation.grow(bytes.len()).map(|()| SpilledBytes::InMemory(bytes.into()));
        let Some(folder) = &self.folder else { return in_memory() };
        let mut filled = locked(&self.filled);
        if let Some(room) = filled.room.checked_sub(bytes.len())
            && let Ok(spilled) = in_memory()
        {
            filled.room = room;
            return Ok(spilled);
        }
        let Filled { file, length, .. } = &mut *filled;
        let mut write = || {
            if *length + bytes.len() as u64 > self.max_length {
                return Err(io::Error::other(
                    "datafusion.runtime.max_temp_directory_size is reached",
                ));
            }
            let file = match file {
                Some(file) => file,
                None => file.insert(tempfile::tempfile_in(folder)?),
            };
            file.seek(SeekFrom::Start(*length))?;
            file.write_all(bytes)
        };
        match write() {
            Ok(()) => Ok(SpilledBytes::InFile(
                std::mem::replace(length, *length + bytes.len() as u64),
                bytes.len(),
            )),
            Err(_) if !self.has_limit => in_memory(),
            Err(cause) => {
                let ways = "free some space, set TMPDIR to another disk, or raise the memory limit";
                let folder = folder.display();
                fail(
                    ErrorKind::Limit,
                    format!(
                        "what is past the memory limit cannot be written to {folder}: {cause}; {ways}"
                    ),
                )
            }
        }
    }

    pub fn get(&self, spilled: &SpilledBytes) -> Outcome<Vec<u8>> {
        let mut bytes = Vec::new();
        self.append(spilled, &mut bytes).map(|()| bytes)
    }

    pub fn append(&self, spilled: &SpilledBytes, bytes: &mut Vec<u8>) -> Outcome<()> {
        let first = bytes.len();
        let read = match spilled {
            SpilledBytes::InMemory(in_memory) => bytes.write_all(in_memory),
            SpilledBytes::InFile(start, length) => {
                locked(&self.filled).file.iter_mut().try_for_each(|file| {
                    bytes.resize(first + length, 0);
                    file.seek(SeekFrom::Start(*start))?;
                    file.read_exact(&mut bytes[first..])
                })
            }
        };
        read.or_else(|cause| {
            fail(ErrorKind::Data, format!("a temporary file cannot be read: {cause}"))
        })
    }
}
