//! The first rows of any result.

use comfy_table::{CellAlignment, ContentArrangement, presets};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use shapql_sql::printable;

use super::markdown;
use super::text::{counted, html, wrapped};
use crate::columns::Cells;

const MAX_ROWS: usize = 1000;
/// Long enough for a plan.
const MAX_CELL: usize = 20_000;
const MAX_BYTES: usize = 2 << 20;
/// With less than this for each column, a row is written down the page.
const NARROWEST_COLUMN: usize = 11;

#[derive(Debug, Clone)]
pub(crate) struct TextTable {
    pub(super) schema: SchemaRef,
    pub(super) rows: Vec<Vec<String>>,
    bytes: usize,
    count: usize,
}

impl TextTable {
    pub fn new(schema: SchemaRef) -> Self {
        Self { schema, rows: Vec::new(), bytes: 0, count: 0 }
    }

    pub fn add(&mut self, batch: &RecordBatch) -> Result<(), ArrowError> {
        self.count += batch.num_rows();
        let cells = Cells::new(batch.columns())?;
        for row in 0..batch.num_rows() {
            if self.rows.len() == MAX_ROWS || self.bytes > MAX_BYTES {
                break;
            }
            let row = cells.row_within(row, MAX_CELL);
            self.bytes += row.iter().map(|cell| cell.len() + 1).sum::<usize>();
            self.rows.push(row);
        }
        Ok(())
    }

    pub(super) fn to_markdown(&self) -> String {
        let fields = self.schema.fields();
        let mut text = markdown::row(fields.iter().map(|field| markdown::inline(field.name())));
        text += &markdown::row(
            fields
                .iter()
                .map(|field| if field.data_type().is_numeric() { "--:" } else { ":--" }.into()),
        );
        text.extend(
            self.rows
                .iter()
                .map(|row| markdown::row(row.iter().map(|cell| markdown::inline(cell)))),
        );
        format!("{text}\n{}\n\n", self.caption(self.rows.len()))
    }

    pub(super) fn caption(&self, shown: usize) -> String {
        match counted(self.count, "row") {
            all if shown < self.count => format!("The first {} of {all}.", counted(shown, "row")),
            all => all,
        }
    }

    pub(super) fn to_text(&self, width: usize) -> String {
        let fields = self.schema.fields();
        let names: Vec<String> = fields.iter().map(|field| printable(field.name())).collect();
        let lines = |cell: &String| cell.split('\n').map(printable).collect::<Vec<_>>().join("\n");
        let mut table = comfy_table::Table::new();
        table.load_preset(presets::UTF8_FULL_CONDENSED);
        table.set_style(comfy_table::TableComponent::VerticalLines, '│');
        table.set_header(&names).add_rows(self.rows.iter().map(|row| row.iter().map(lines)));
        let natural: usize =
            table.column_max_content_widths().iter().map(|&w| 3 + usize::from(w)).sum();
        if natural >= width && names.len() > 2.max(width / NARROWEST_COLUMN) {
            let style = table.current_style_as_preset();
            table = comfy_table::Table::new();
            table.load_preset(&style).set_header(["column", "value"]);
            for (at, row) in self.rows.iter().enumerate() {
                table.add_row([format!("— row {} —", at + 1), String::new()]);
                table.add_rows(
                    names.iter().zip(row).map(|(name, cell)| [name.clone(), lines(cell)]),
                );
            }
        } else {
            let numbers =
                table.column_iter_mut().zip(fields).filter(|c| c.1.data_type().is_numeric());
            numbers.for_each(|(column, _)| column.set_cell_alignment(CellAlignment::Right));
        }
        table.set_content_arrangement(ContentArrangement::Dynamic);
        table.set_width(width.try_into().unwrap_or(u16::MAX));
        format!("{table}\n{}\n", wrapped(&self.caption(self.rows.len()), width).join("\n"))
    }

    pub(super) fn to_html(&self, rows: usize) -> String {
        let rows = &self.rows[..rows.min(self.rows.len())];
        let mut text = String::from("<table>\n<thead><tr>");
        text.extend(
            self.schema.fields().iter().map(|field| format!("<th>{}</th>", html(field.name()))),
        );
        text += "</tr></thead>\n<tbody>\n";
        for row in rows {
            // A notebook would typeset what stands between dollar signs, unless it is code.
            let cell = |cell: &String| match html(cell) {
                cell if cell.contains(['$', '\\']) => format!("<td><code>{cell}</code></td>"),
                cell => format!("<td>{cell}</td>"),
            };
            text += &format!("<tr>{}</tr>\n", row.iter().map(cell).collect::<String>());
        }
        text + &format!("</tbody>\n</table>\n<p>{}</p>", self.caption(rows.len()))
    }
}
