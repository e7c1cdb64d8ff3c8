//! A file that is written whole or not at all.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use super::{cannot_write, leftovers};

/// A hidden file beside a target, which takes the target's place only when it is whole.
#[derive(Debug)]
pub struct Replacement {
    /// None for a pipe or a device, which is written directly.
    temporary: Option<TempPath>,
    target: PathBuf,
}

impl Replacement {
    /// Starts a file with the target's ending and permissions. Dropping the result removes it.
    pub fn begin(target: &Path) -> io::Result<(Self, File)> {
        let resolved = target.canonicalize().unwrap_or(target.to_owned());
        let begin = || {
            let existing = resolved.metadata().ok();
            if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
                return Ok((None, File::options().write(true).open(&resolved)?));
            }
            let (mut builder, ending) =
                (tempfile::Builder::new(), target.extension().unwrap_or_default());
            #[cfg(unix)]
            builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
            let folder = resolved
                .parent()
                .filter(|folder| *folder != Path::new(""))
                .unwrap_or(Path::new("."));
            let (file, path) = builder
                .prefix(".shapql-")
                .suffix(&format!(".{}", ending.display()))
                .tempfile_in(folder)?
                .into_parts();
            leftovers::note_output(&path);
            existing.map_or(Ok(()), |existing| file.set_permissions(existing.permissions()))?;
            Ok((Some(path), file))
        };
        let (temporary, file) = begin().map_err(|error| cannot_write(target, &error))?;
        Ok((Self { temporary, target: resolved }, file))
    }

    /// Where the content goes meanwhile.
    pub fn path(&self) -> &Path {
        self.temporary.as_deref().unwrap_or(&self.target)
    }

    /// Puts the file in the target's place.
    pub fn commit(mut self) -> io::Result<()> {
        let persist = |temporary: TempPath| {
            leftovers::forget_output(&temporary);
            temporary
                .persist(&self.target)
                .map_err(|failure| cannot_write(&self.target, &failure.error))
        };
        self.temporary.take().map_or(Ok(()), persist)
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        self.temporary.iter().for_each(|path| leftovers::remove_output(path));
    }
}
