//! A page is sent on, so it names files without the folders that they were in.

use std::path::{Path, PathBuf};

/// Each path as it was given, longest first, with its last names: as few as tell it from the others.
pub(super) struct ShortNames(Vec<(String, String)>);

impl ShortNames {
    pub fn new(paths: &[PathBuf]) -> Self {
        let short = |path: &PathBuf| {
            let names: Vec<_> = path.iter().collect();
            let ends =
                (1..=names.len()).map(|count| PathBuf::from_iter(&names[names.len() - count..]));
            let is_unique = |end: &Path| {
                !end.to_string_lossy().starts_with('*')
                    && paths.iter().all(|other| other == path || !other.ends_with(end))
            };
            let end = ends.into_iter().find(|end| is_unique(end)).unwrap_or(path.clone());
            (path.display().to_string(), end.display().to_string())
        };
        let mut all: Vec<_> =
            paths.iter().map(short).filter(|folder| folder.0 != folder.1).collect();
        all.sort_by_key(|folder| std::cmp::Reverse(folder.0.len()));
        Self(all)
    }

    pub fn within(&self, text: &str) -> String {
        self.0.iter().fold(text.to_owned(), |text, (whole, short)| text.replace(whole, short))
    }
}
