//! `shapql generate`.

use std::path::PathBuf;

use crate::output::{OutputFile, Sink};
use crate::{Result, note};

#[derive(Debug, clap::Subcommand)]
pub enum Dataset {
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

pub async fn run(Dataset::Tpch { scale, dir }: &Dataset) -> Result<()> {
    std::fs::create_dir_all(dir).map_err(|error| format!("{}: {error}", dir.display()))?;
    for (name, batches) in shapql_datasets::tpch::tables(*scale) {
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
