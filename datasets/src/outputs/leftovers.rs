//! The hidden outputs and the folders for spills that a process has begun.
//!
//! Each goes when its owner is dropped. But work that was stopped may still be writing, or may not get so far
//! before the process ends, so a program that is about to exit has them all [`remove`]d.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use datafusion::execution::disk_manager::DiskManager;

struct Begun {
    outputs: Vec<PathBuf>,
    disks: Vec<Weak<DiskManager>>,
}

static BEGUN: Mutex<Begun> = Mutex::new(Begun { outputs: Vec::new(), disks: Vec::new() });

fn begun() -> MutexGuard<'static, Begun> {
    BEGUN.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn note_output(path: &Path) {
    begun().outputs.push(path.into());
}

pub(super) fn forget_output(path: &Path) {
    begun().outputs.retain(|output| output != path);
}

/// Notes where a statement may spill.
pub fn note_spills(disk: &Arc<DiskManager>) {
    let (disks, disk) = (&mut begun().disks, Arc::downgrade(disk));
    disks.retain(|known| known.strong_count() > 0 && !known.ptr_eq(&disk));
    disks.push(disk);
}

/// Removes a hidden file or folder. DataFusion writes a file as `name#1`, and renames it when it is whole.
pub(super) fn remove_output(path: &Path) {
    let mut staged = path.as_os_str().to_owned();
    staged.push("#1");
    fs::remove_file(staged).ok();
    fs::remove_file(path).or_else(|_| fs::remove_dir_all(path)).ok();
}

/// Removes all that is left. No statement may run after this.
pub fn remove() {
    let begun = begun();
    let spills =
        begun.disks.iter().filter_map(Weak::upgrade).flat_map(|disk| disk.temp_dir_paths());
    begun.outputs.iter().cloned().chain(spills).for_each(|path| remove_output(&path));
}
