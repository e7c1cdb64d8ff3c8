//! `shapql demo`.

use std::io::Write;

use datafusion::arrow::util::pretty::pretty_format_batches;
use shapql::Session;

use crate::Result;

const TABLES: &str = "
    CREATE TABLE shops (shop TEXT, city TEXT) AS VALUES
        ('Harbour', 'Oslo'), ('Station', 'Oslo'), ('Plaza', 'Lima');
    CREATE TABLE sales (shop TEXT, product TEXT, amount INT) AS VALUES
        ('Harbour', 'kayak', 900), ('Harbour', 'kayak', 700), ('Station', 'kayak', 800),
        ('Station', 'paddle', 60), ('Plaza', 'paddle', 40)";

const PRESENCE: &str = "\
EXPLAIN SHAPLEY
SELECT DISTINCT city FROM shops JOIN sales USING (shop) WHERE product = 'kayak'";

const VALUE: &str = "\
EXPLAIN SHAPLEY (EXOGENOUS (shops))
SELECT city, SUM(amount) AS revenue FROM shops JOIN sales USING (shop) GROUP BY city";

pub async fn run() -> Result<()> {
    let session = Session::new();
    session.sql(TABLES).await?;
    let show = async |query: &str| -> Result<String> {
        Ok(pretty_format_batches(&session.sql(query).await?.collect().await?)?.to_string())
    };
    let explain = async |columns: &str, statement: &str| {
        let own = "table_name, row_id, round(shapley, 3) AS shapley, tuple";
        let query = format!("SELECT {columns}, {own} FROM ({statement})");
        show(&query).await.map(|rows| format!("{statement}\n\n{rows}"))
    };
    let (shops, sales) = (show("SELECT * FROM shops").await?, show("SELECT * FROM sales").await?);
    let (presence, value) =
        (explain("city", PRESENCE).await?, explain("city, revenue", VALUE).await?);
    let text = format!(
        "A chain has three shops, and has made five sales.

{shops}
{sales}

1. Kayaks were sold in Oslo. Which rows does that answer rest on?

{presence}

The values are shares of the credit, and add up to 1. The Harbour shop gets the most: it sold two
kayaks, and neither sale counts without it. Those two sales get the least, since each can stand in
for the other. The paddles play no part, so they are not listed.

2. Which sales make up each city's revenue? The shops are taken as given this time.

{value}

Now the values add up to the city's revenue.

Try it on your own CSV or Parquet files:

  shapql -t shops.csv -t sales.csv -c \"EXPLAIN SHAPLEY (TOP 5) SELECT ...\"
"
    );
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}
