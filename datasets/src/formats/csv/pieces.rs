//! A scan in pieces that other processes can read, each with all that the survey found out.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use encoding_rs::Encoding;
use serde::{Deserialize, Serialize};

use super::CsvTable;
use super::kind::ColumnType;
use super::records::Syntax;
use super::table::{Chunk, Text};
use crate::file_error;
use crate::files::{Partition, Source, TableFile, Version, remote};
use crate::formats::Selection;

/// Some columns of a run of rows in one CSV file.
#[derive(Debug, Serialize, Deserialize)]
pub struct CsvPiece {
    path: PathBuf,
    version: Version,
    encoding: String,
    is_converted: bool,
    syntax: Syntax,
    width: usize,
    stored: Vec<Option<usize>>,
    kinds: Vec<ColumnType>,
    nulls: Option<Vec<String>>,
    /// The file's value in each column that its folders give.
    constants: Vec<Constant>,
    /// The bytes of each chunk, the table's rows before it, and its own.
    chunks: Vec<(Range<u64>, usize, usize)>,
    read: Vec<usize>,
    places: Vec<Option<usize>>,
}

#[derive(Debug, Serialize, Deserialize)]
enum Constant {
    Integer(Option<i64>),
    Text(Option<String>),
}

impl CsvTable {
    /// About `count` pieces, or one for each file if those are more.
    pub fn pieces(&self, selection: &Selection, count: usize) -> Result<Vec<CsvPiece>> {
        let mut pieces = Vec::new();
        for file in self.chunks.chunk_by(|a, b| Arc::ptr_eq(&a.text, &b.text)) {
            let Text { source, syntax, width, places, number } = &*file[0].text;
            let path = match remote::is_remote(&source.path) {
                true => source.path.clone(),
                false => std::path::absolute(&source.path)?,
            };
            let constant = |column: &Partition| match &column.values[*number] {
                ScalarValue::Int64(integer) => Constant::Integer(*integer),
                text => Constant::Text(text.try_as_str().flatten().map(str::to_owned)),
            };
            // Each reader of a converted file would convert all of it.
            let length =
                if source.is_converted { file.len() } else { self.chunks.len().div_ceil(count) };
            pieces.extend(file.chunks(length).map(|chunks| {
                CsvPiece {
                    path: path.clone(),
                    version: source.version,
                    encoding: source.encoding.name().into(),
                    is_converted: source.is_converted,
                    syntax: *syntax,
                    width: *width,
                    stored: places.clone(),
                    kinds: self.kinds.to_vec(),
                    nulls: self.nulls.as_deref().map(<[_]>::to_vec),
                    constants: self.partitions.iter().map(constant).collect(),
                    chunks: chunks
                        .iter()
                        .map(|chunk| (chunk.bytes.clone(), chunk.before, chunk.rows))
                        .collect(),
                    read: selection.read.clone(),
                    places: selection.places.clone(),
                }
            }));
        }
        Ok(pieces)
    }
}

impl CsvPiece {
    /// The piece's rows, whose columns are those of `schema`.
    pub async fn read(
        self,
        schema: SchemaRef,
        runtime: &RuntimeEnv,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let Self { path, version, syntax, width, read, places, .. } = self;
        let ends = self.chunks.first().zip(self.chunks.last()).filter(|_| !self.is_converted);
        let range = ends.map(|(first, last)| first.0.start..last.0.end);
        let copy = match remote::is_remote(&path) {
            true => Some(remote::download(&path, version, range, runtime).await?),
            false => None,
        };
        let encoding = Encoding::for_label(self.encoding.as_bytes());
        // The client has seen how far it unpacks.
        let source =
            Source::open(&TableFile { path: path.clone(), version, copy }, encoding, false);
        let source = source.map_err(|error| file_error(&path, error))?;
        if source.version != version {
            return Err(file_error(
                &path,
                "it has changed, or is not the file that the client has",
            ));
        }
        let partition = |constant| {
            let value = match constant {
                Constant::Integer(integer) => ScalarValue::Int64(integer),
                Constant::Text(text) => ScalarValue::Utf8(text),
            };
            Partition {
                field: datafusion::arrow::datatypes::Field::new("", value.data_type(), true),
                values: vec![value],
            }
        };
        let table = CsvTable {
            schema: Arc::clone(&schema),
            kinds: self.kinds.into(),
            choices: Arc::default(),
            typed: None,
            findings: None,
            is_private: false,
            nulls: self.nulls.map(Arc::from),
            partitions: self.constants.into_iter().map(partition).collect(),
            chunks: Arc::default(),
        };
        let text = Arc::new(Text { source, syntax, width, places: self.stored, number: 0 });
        let selection = Selection { schema, read, places, wanted: None, filters: Vec::new() };
        Ok(self.chunks.into_iter().map(move |(bytes, before, rows)| {
            table.read(&Chunk { text: Arc::clone(&text), bytes, before, rows }, &selection)
        }))
    }
}
