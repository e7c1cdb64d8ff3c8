//! Where results go, and in what form.

mod csv;
mod destination;
mod parquet;
mod workbook;

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::ipc::writer::FileWriter;
use datafusion::arrow::json::writer::{LineDelimited, WriterBuilder};
use datafusion::arrow::util::pretty::pretty_format_batches_with_schema;
pub use destination::{ChangedTooMuch, Destination};
use shapql_datasets::{Replacement, with_distinct_names};

use crate::{Result, terminal};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Aligned columns
    Table,
    /// Comma-separated, with a header
    Csv,
    /// JSON Lines
    Json,
    /// The digest that a terminal shows
    Text,
    /// The same for a pull request or a chat
    #[value(alias = "md")]
    Markdown,
    #[value(skip)]
    Svg,
    #[value(skip)]
    Workbook,
    #[value(skip)]
    Parquet,
    #[value(skip)]
    Arrow,
    #[value(skip)]
    Html,
}

impl Format {
    /// Whether it is made from a result's report, and not from all its rows.
    fn is_report(self) -> bool {
        matches!(self, Self::Text | Self::Markdown | Self::Svg | Self::Html)
    }
}

/// A path whose ending tells a format.
#[derive(Debug, Clone)]
pub struct OutputFile {
    pub path: PathBuf,
    format: Format,
}

impl OutputFile {
    pub fn parse(text: &str) -> Result<Self, String> {
        let path = PathBuf::from(text);
        let format = match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("csv") => Format::Csv,
            Some("json" | "jsonl") => Format::Json,
            Some("parquet") => Format::Parquet,
            Some("arrow") => Format::Arrow,
            Some("html" | "htm") => Format::Html,
            Some("md") => Format::Markdown,
            Some("svg") => Format::Svg,
            Some("xlsx") => Format::Workbook,
            _ => {
                return Err(
                    "the name must end in .csv, .parquet, .json, .jsonl, .arrow, .xlsx, .html, .md or .svg".into()
                );
            }
        };
        Ok(Self { path, format })
    }

    pub fn is_page(&self) -> bool {
        self.format == Format::Html
    }

    pub fn parquet(path: PathBuf) -> Self {
        Self { path, format: Format::Parquet }
    }
}

type Bytes = Box<dyn Write + Send>;

/// Standard output. On a terminal it takes the place of the line of progress, and characters that
/// would control the terminal are shown as escapes. Each write is whole characters.
struct StandardOutput(Format);

impl Write for StandardOutput {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        if !std::io::stdout().is_terminal() {
            return std::io::stdout().write(bytes);
        }
        crate::progress::end();
        let text = String::from_utf8_lossy(bytes);
        let shown = if self.0 == Format::Json {
            terminal::harmless_json(&text)
        } else {
            terminal::harmless(&text)
        };
        std::io::stdout().write_all(shown.as_bytes()).map(|()| bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        std::io::stdout().flush()
    }
}

enum Encoder {
    Table(Bytes, Vec<RecordBatch>),
    Csv(Bytes, csv::Encoder),
    Json(Bytes),
    Parquet(Box<parquet::Encoder>),
    Arrow(Box<FileWriter<std::io::BufWriter<File>>>),
    Workbook(Box<workbook::Encoder>),
}

/// One result on its way out.
pub struct Sink {
    schema: SchemaRef,
    encoder: Encoder,
    replacement: Option<Replacement>,
}

/// Most formats tell columns by their names, and would lose one of two that share a name.
fn keeping_all_columns(schema: SchemaRef, format: Format) -> SchemaRef {
    match with_distinct_names(&schema)
        .filter(|_| !matches!(format, Format::Table | Format::Csv | Format::Workbook))
    {
        Some((renamed, warning)) => {
            terminal::note("warning", warning);
            renamed.into()
        }
        None => schema,
    }
}

impl Sink {
    pub fn standard_output(format: Option<Format>, schema: SchemaRef, verbatim: bool) -> Self {
        let by_default = if std::io::stdout().is_terminal() { Format::Table } else { Format::Csv };
        let format = format.unwrap_or(by_default);
        let encoder = Self::text(format, Box::new(StandardOutput(format)), verbatim);
        Self { schema: keeping_all_columns(schema, format), encoder, replacement: None }
    }

    pub fn file(output: &OutputFile, schema: SchemaRef, verbatim: bool) -> Result<Self> {
        let (replacement, file) = Replacement::begin(&output.path)?;
        let schema = keeping_all_columns(schema, output.format);
        let encoder = match output.format {
            Format::Parquet => {
                Encoder::Parquet(parquet::Encoder::new(file, schema.clone())?.into())
            }
            Format::Arrow => Encoder::Arrow(FileWriter::try_new_buffered(file, &schema)?.into()),
            Format::Workbook => Encoder::Workbook(workbook::Encoder::new(file, &schema)?.into()),
            format => Self::text(format, Box::new(file), verbatim),
        };
        Ok(Self { schema, encoder, replacement: Some(replacement) })
    }

    fn text(format: Format, bytes: Bytes, verbatim: bool) -> Encoder {
        match format {
            Format::Table => Encoder::Table(bytes, Vec::new()),
            Format::Json => Encoder::Json(bytes),
            _ => Encoder::Csv(bytes, csv::Encoder::new(verbatim)),
        }
    }

    pub async fn write(&mut self, mut batch: RecordBatch) -> Result<()> {
        if batch
            .schema_ref()
            .fields()
            .iter()
            .zip(self.schema.fields())
            .any(|(field, written)| field.name() != written.name())
        {
            batch = RecordBatch::try_new(self.schema.clone(), batch.columns().to_vec())?;
        }
        match &mut self.encoder {
            Encoder::Table(_, batches) => batches.push(batch),
            Encoder::Csv(bytes, encoder) => bytes.write_all(&encoder.encode(&batch)?)?,
            Encoder::Json(bytes) => {
                let mut lines = WriterBuilder::new()
                    .with_explicit_nulls(true)
                    .build::<_, LineDelimited>(Vec::new());
                lines.write(&batch)?;
                bytes.write_all(&lines.into_inner())?;
            }
            Encoder::Parquet(encoder) => encoder.write(batch).await?,
            Encoder::Arrow(writer) => writer.write(&batch)?,
            Encoder::Workbook(encoder) => encoder.write(&batch)?,
        }
        Ok(())
    }

    pub async fn finish(self) -> Result<()> {
        match self.encoder {
            Encoder::Table(mut bytes, batches) => {
                let table = pretty_format_batches_with_schema(self.schema, &batches)?;
                bytes.write_all(format!("{table}\n").as_bytes())?;
            }
            Encoder::Csv(mut bytes, mut encoder) => {
                bytes.write_all(&encoder.encode(&RecordBatch::new_empty(self.schema))?)?;
                encoder.report();
            }
            Encoder::Json(_) => {}
            Encoder::Parquet(encoder) => encoder.finish().await?,
            Encoder::Workbook(encoder) => encoder.finish()?,
            Encoder::Arrow(writer) => writer.into_inner()?.flush()?,
        }
        Ok(self.replacement.map_or(Ok(()), Replacement::commit)?)
    }
}
