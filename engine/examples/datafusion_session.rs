//! Explains a query over the tables and functions of an app's own DataFusion session.
//!
//! Run it with `cargo run -p shapql --example datafusion_session`.

use shapql::arrow::util::pretty::print_batches;
use shapql::datafusion::prelude::SessionContext;
use shapql::{Explain, Players, Session};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let context = SessionContext::new();
    let rows = "('acme', 'Oslo'), ('acme', 'Lima'), ('bolt', 'Oslo')";
    context
        .sql(&format!("CREATE TABLE listings (vendor TEXT, city TEXT) AS VALUES {rows}"))
        .await?;

    let session = Session::builder().build_on(&context);
    let explain = Explain::shapley("SELECT COUNT(DISTINCT city) AS cities FROM listings")
        .endogenous(Players::of("listings").by("vendor"));
    print_batches(&session.execute(&explain.statement()?).await?.collect().await?)?;
    Ok(())
}
