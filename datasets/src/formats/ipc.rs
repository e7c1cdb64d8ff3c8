//! Arrow IPC files as a table: a user's, or temporary ones with the rows of a format that is slow to read.

use std::io::{BufWriter, Read};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchReader, new_null_array};
use datafusion::arrow::compute::CastOptions;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::reader::{FileReader, StreamReader};
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::nested_struct::cast_column;
use datafusion::error::Result;
use tempfile::{NamedTempFile, TempPath};

use super::parquet::by_position;
use super::streamed::{Reader, Streamed, Take};
use super::union::Union;
use crate::file_error;
use crate::files::{TableFile, TableFiles, Version, decompressed, is_compressed, temporary_copy};
use crate::notes::{Note, Weight, distinct_names};

#[derive(Debug)]
pub(super) struct File {
    path: PathBuf,
    /// What is read in its place.
    copy: Option<TempPath>,
    version: Version,
    pub schema: SchemaRef,
    pub rows: usize,
}

/// A temporary file that is being written.
pub(super) struct Spool {
    writer: StreamWriter<BufWriter<NamedTempFile>>,
    schema: SchemaRef,
    rows: usize,
}

impl Spool {
    pub fn new(schema: SchemaRef) -> Result<Self, ArrowError> {
        Ok(Self {
            writer: StreamWriter::try_new_buffered(NamedTempFile::new()?, &schema)?,
            schema,
            rows: 0,
        })
    }

    pub fn add(&mut self, batch: &RecordBatch) -> Result<(), ArrowError> {
        self.rows += batch.num_rows();
        self.writer.write(batch)
    }

    /// `path` is that of what was copied.
    pub fn finish(self, path: PathBuf) -> Result<File, ArrowError> {
        let copy = self
            .writer
            .into_inner()?
            .into_inner()
            .map_err(|error| error.into_error())?
            .into_temp_path();
        Ok(File {
            path,
            version: Version::of(&copy)?,
            copy: Some(copy),
            schema: self.schema,
            rows: self.rows,
        })
    }
}

impl File {
    /// A part in Arrow's format, or in Parquet that is packed or came through a pipe.
    pub fn of(part: &mut TableFile, has_limit: bool) -> Result<Self> {
        let mut open = || {
            let copy = match is_compressed(part.local())? {
                true => Some(temporary_copy(decompressed(part.local(), has_limit)?)?),
                false => part.copy.take(),
            };
            Self::uncounted(part.path.clone(), copy)?.counted(None)
        };
        open().map_err(|error| file_error(&part.path, error))
    }

    /// What another program has written for us, in Arrow's format or in Parquet. It may have told the number of `rows`.
    pub fn of_copy(path: PathBuf, copy: TempPath, rows: Option<usize>) -> Result<Self, ArrowError> {
        let file = Self::uncounted(path, Some(copy))?;
        match rows {
            Some(rows) => Ok(Self { rows, ..file }),
            None => file.counted(Some(vec![0])),
        }
    }

    fn uncounted(path: PathBuf, copy: Option<TempPath>) -> Result<Self, ArrowError> {
        let version = Version::of(copy.as_deref().unwrap_or(&path))?;
        let file = Self { path, copy, version, schema: Schema::empty().into(), rows: 0 };
        Ok(Self { schema: file.batches(None)?.schema(), ..file })
    }

    /// Reads some `columns`, or all, to count the rows.
    fn counted(mut self, columns: Option<Vec<usize>>) -> Result<Self, ArrowError> {
        for batch in self.batches(columns)? {
            self.rows += batch?.num_rows();
        }
        Ok(self)
    }

    pub fn size(&self) -> u64 {
        self.version.length
    }

    /// `columns` are ascending.
    pub fn batches(
        &self,
        columns: Option<Vec<usize>>,
    ) -> Result<Box<dyn RecordBatchReader>, ArrowError> {
        let (path, mut start) = (self.copy.as_deref().unwrap_or(&self.path), Vec::new());
        if Version::of(path)? != self.version {
            return Err(ArrowError::IpcError("it has changed since it was registered".into()));
        }
        std::fs::File::open(path)?.take(6).read_to_end(&mut start)?;
        let file = std::fs::File::open(path)?;
        Ok(match &start[..] {
            b"ARROW1" => Box::new(FileReader::try_new_buffered(file, columns)?),
            [0xff, 0xff, 0xff, 0xff, ..] => {
                Box::new(StreamReader::try_new_buffered(file, columns)?)
            }
            [b'P', b'A', b'R', b'1', ..] => {
                by_position::batches(|| std::fs::File::open(path), columns)?
            }
            _ => return Err(ArrowError::IpcError("not an Arrow file or stream".into())),
        })
    }
}

struct Files {
    files: Vec<File>,
    union: Union,
    schema: SchemaRef,
}

impl std::fmt::Debug for Files {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.files.fmt(f)
    }
}

/// `files` has one for each of `parts`.
pub(super) fn table(
    files: Vec<File>,
    parts: &TableFiles,
    notes: &mut Vec<Note>,
) -> Result<Streamed> {
    let renamed = |file: &File| {
        let names = distinct_names(
            file.schema.fields().iter().map(|field| field.name().clone()).collect(),
            Weight::Doubt,
            notes,
        );
        let fields = file
            .schema
            .fields()
            .iter()
            .zip(names)
            .map(|(field, name)| field.as_ref().clone().with_name(name));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    };
    let schemas: Vec<_> = files.iter().map(renamed).collect();
    let (union, stored_schema) = Union::typed(parts, &schemas, notes)?;
    let fields =
        stored_schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
    let schema = union.schema(&Schema::new(fields.collect::<Vec<_>>()));
    if schema.fields().is_empty() {
        return Err(file_error(&parts.origin, "it has no fields"));
    }
    let counts = files.iter().map(|file| file.rows).collect();
    Ok(Streamed::new(
        parts.origin.clone(),
        Arc::clone(&schema),
        counts,
        Files { files, union, schema },
    ))
}

impl Reader for Files {
    fn read(&self, files: Range<usize>, columns: &[usize], take: Take) -> Result<()> {
        for number in files {
            let (file, places) = (&self.files[number], &self.union.places[number]);
            let mut stored: Vec<usize> =
                columns.iter().filter_map(|&at| *places.get(at)?).collect();
            stored.sort_unstable();
            let failed = |error: &dyn std::fmt::Display| file_error(&file.path, error);
            for batch in file.batches(Some(stored.clone())).map_err(|error| failed(&error))? {
                let batch = batch.map_err(|error| failed(&error))?;
                let column = |&at: &usize| {
                    let (field, strict) =
                        (self.schema.field(at), CastOptions { safe: false, ..Default::default() });
                    match places.get(at) {
                        Some(Some(place))
                            if file.schema.field(*place).data_type() == field.data_type() =>
                        {
                            Ok(Arc::clone(
                                batch.column(stored.partition_point(|column| column < place)),
                            ))
                        }
                        Some(Some(place)) => cast_column(
                            batch.column(stored.partition_point(|column| column < place)),
                            field.data_type(),
                            &strict,
                        )
                        .map_err(|error| {
                            failed(&format!("`{}`: {}", field.name(), error.message()))
                        }),
                        Some(None) => Ok(new_null_array(field.data_type(), batch.num_rows())),
                        None => self.union.partitions[at - places.len()].values[number]
                            .to_array_of_size(batch.num_rows()),
                    }
                };
                take(columns.iter().map(column).collect::<Result<_>>()?, batch.num_rows())?;
            }
        }
        Ok(())
    }
}
