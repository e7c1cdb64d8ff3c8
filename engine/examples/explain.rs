//! Explains a query over record batches, and prints the result as it streams.
//!
//! Run it with `cargo run -p shapql --example explain`.

use std::sync::Arc;

use shapql::Session;
use shapql::arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use shapql::arrow::util::pretty::print_batches;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let numbers = |values: &[i32]| Arc::new(Int32Array::from(values.to_vec())) as ArrayRef;
    let cities = Arc::new(StringArray::from(vec!["Oslo", "Oslo"]));
    let shops = RecordBatch::try_from_iter([("id", numbers(&[1, 2])), ("city", cities)])?;
    let sales = RecordBatch::try_from_iter([("shop", numbers(&[1, 1, 2]))])?;

    let session = Session::new();
    session.register_batches("shops", shops.schema(), [shops])?;
    session.register_batches("sales", sales.schema(), [sales])?;

    let query = "EXPLAIN SHAPLEY (EXACT) SELECT DISTINCT city FROM shops JOIN sales ON shop = id";
    let mut rows = session.sql(query).await?;
    while let Some(batch) = rows.next_batch().await? {
        print_batches(&[batch])?;
    }
    Ok(())
}
