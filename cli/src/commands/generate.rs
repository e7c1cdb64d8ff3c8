//! `shapql generate`.

use std::path::{Path, PathBuf};

use super::example::TABLES;
use crate::output::{OutputFile, Sink};
use crate::{Result, note};

#[derive(Debug, clap::Subcommand)]
pub enum Dataset {
    /// The small shop of the demo and the manual, as CSV files in `today` and `yesterday`
    Example {
        /// The folder to write to
        dir: PathBuf,
    },
    /// The eight tables of TPC-H, as Parquet files
    Tpch {
        /// The scale factor: 1 gives six million line items
        #[arg(long, value_name = "F", value_parser = scale, default_value = "1")]
        scale: f64,
        /// The folder to write to
        dir: PathBuf,
    },
}

fn scale(text: &str) -> Result<f64, String> {
    // Below this there is no supplier.
    let scale = text.parse().ok().filter(|scale| (0.0001..=100_000.0).contains(scale));
    scale.ok_or("expected a number from 0.0001 to 100000".into())
}

pub async fn run(dataset: &Dataset) -> Result<()> {
    match dataset {
        Dataset::Example { dir } => example(dir),
        Dataset::Tpch { scale, dir } => tpch(*scale, dir).await,
    }
}

/// A file of the user's may well have such a name, and is never replaced.
fn example(dir: &Path) -> Result<()> {
    let files = TABLES.map(|[folder, name, csv]| (dir.join(folder), format!("{name}.csv"), csv));
    let is_other =
        |path: &Path, csv: &str| std::fs::read(path).is_ok_and(|stored| stored != csv.as_bytes());
    if let Some((folder, name, _)) =
        files.iter().find(|file| is_other(&file.0.join(&file.1), file.2))
    {
        return Err(format!(
            "{} has other contents; choose another folder",
            folder.join(name).display()
        )
        .into());
    }
    for (folder, name, csv) in files {
        let path = folder.join(name);
        let written = std::fs::create_dir_all(folder).and_then(|()| std::fs::write(&path, csv));
        written.map_err(|error| format!("{}: {error}", path.display()))?;
        note("wrote", path.display());
    }
    Ok(())
}

async fn tpch(scale: f64, dir: &Path) -> Result<()> {
    std::fs::create_dir_all(dir).map_err(|error| format!("{}: {error}", dir.display()))?;
    for (name, batches) in shapql_datasets::tpch::tables(scale) {
        let path = dir.join(format!("{name}.parquet"));
        let (mut sink, mut rows) =
            (Sink::file(&OutputFile::parquet(path.clone()), batches.schema(), true)?, 0);
        for batch in batches {
            let batch = batch?;
            rows += batch.num_rows();
            sink.write(batch).await?;
        }
        sink.finish().await?;
        note("wrote", format!("{} ({rows} rows)", path.display()));
    }
    Ok(())
}
