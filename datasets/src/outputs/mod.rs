//! Output that spoils nothing: neither an input, nor an earlier output, nor a column of its own.
//! This folder imports `files`.

mod file;
mod folder;
pub mod leftovers;

use std::collections::HashSet;
use std::io;
use std::path::{Component, Path, PathBuf};

use datafusion::arrow::datatypes::{Field, Schema};
pub use file::Replacement;
pub use folder::Addition;
use percent_encoding::percent_decode_str;
use url::Url;

use crate::is_remote;

fn cannot_write(target: &Path, error: &io::Error) -> io::Error {
    io::Error::other(format!("cannot write {}: {}", target.display(), error.kind()))
}

/// The one spelling of a path or URL, which need not exist yet: absolute, without links, `.` and `..`.
pub fn resolved(path: &Path) -> PathBuf {
    let url =
        path.to_str().filter(|text| text.contains("://")).and_then(|text| Url::parse(text).ok());
    let local = match url {
        Some(url) if is_remote(path) => {
            return percent_decode_str(url.as_str()).decode_utf8_lossy().into_owned().into();
        }
        url => url.and_then(|url| url.to_file_path().ok()).unwrap_or_else(|| path.to_owned()),
    };
    let mut whole = PathBuf::new();
    for part in std::path::absolute(&local).unwrap_or(local).components() {
        match part {
            Component::ParentDir => drop(whole.pop()),
            part => whole.push(part),
        }
        whole = whole.canonicalize().unwrap_or(whole);
    }
    whole
}

/// An absolute path in a form in which DataFusion takes no character for a wildcard.
pub fn literal_url(path: &Path) -> String {
    Url::from_file_path(path).map_or_else(|()| path.display().to_string(), String::from)
}

/// If two columns have one name: the schema with `_1`, `_2`, … after the later ones, and a warning.
pub fn with_distinct_names(schema: &Schema) -> Option<(Schema, String)> {
    let mut taken: HashSet<_> = schema.fields().iter().map(|field| field.name().clone()).collect();
    let (mut seen, mut changes) = (HashSet::new(), Vec::new());
    let mut rename = |field: &Field| {
        let name = field.name();
        let mut others = (1..).map(|count| format!("{name}_{count}"));
        if !seen.insert(name.clone())
            && let Some(other) = others.find(|other| taken.insert(other.clone()))
        {
            changes.push(format!("a second `{name}` is written as `{other}`"));
            return field.clone().with_name(other);
        }
        field.clone()
    };
    let fields: Vec<_> = schema.fields().iter().map(|field| rename(field)).collect();
    let warning =
        format!("columns have the same name, so {}; give them aliases", changes.join(", and "));
    (!changes.is_empty())
        .then(|| (Schema::new_with_metadata(fields, schema.metadata().clone()), warning))
}
