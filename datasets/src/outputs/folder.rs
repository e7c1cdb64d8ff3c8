//! Files that are added to a folder once all of them are whole.

use std::path::{Path, PathBuf};
use std::{fs, io};

use tempfile::TempDir;

use super::{cannot_write, leftovers};
use crate::files::NO_PARTITION;

/// A hidden folder within a target, which tables do not read.
#[derive(Debug)]
pub struct Addition {
    temporary: TempDir,
    target: PathBuf,
}

impl Addition {
    /// Dropping the result removes what was written.
    pub fn begin(target: &Path) -> io::Result<Self> {
        let temporary = fs::create_dir_all(target)
            .and_then(|()| tempfile::Builder::new().prefix(".shapql-").tempdir_in(target))
            .map_err(|error| cannot_write(target, &error))?;
        leftovers::note_output(temporary.path());
        Ok(Self { temporary, target: target.to_owned() })
    }

    /// Where the files go meanwhile.
    pub fn path(&self) -> &Path {
        self.temporary.path()
    }

    /// Moves the files into the target. A folder `key=null_key` gets Hive's name for NULL.
    pub fn commit(self, null_key: &str) -> io::Result<()> {
        leftovers::forget_output(self.path());
        move_all(self.path(), &self.target, null_key)
            .map_err(|error| cannot_write(&self.target, &error))
    }
}

fn move_all(from: &Path, to: &Path, null_key: &str) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in from.read_dir()?.collect::<io::Result<Vec<_>>>()? {
        let name = entry.file_name().to_string_lossy().into_owned();
        let target = to.join(match name.split_once('=') {
            Some((key, value)) if value == null_key => format!("{key}={NO_PARTITION}"),
            // Unescaped, this text would be read back as NULL.
            Some((key, "NULL")) => format!("{key}=%4EULL"),
            _ => name,
        });
        match entry.file_type()?.is_dir() {
            true => move_all(&entry.path(), &target, null_key)?,
            false => fs::rename(entry.path(), target)?,
        }
    }
    Ok(())
}
