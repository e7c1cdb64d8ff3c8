//! A Polars frame in, and one out: `cargo run --example data_frame --features polars`.

use polars::df;
use shapql::blocking::Session;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let bids = df!("bidder" => ["Ada", "Bo", "Cy"], "price" => [120, 90, 30])?;

    let session = Session::new()?;
    session.inner().register_polars("bids", &bids)?;
    let values = session.sql("EXPLAIN SHAPLEY SELECT MAX(price) FROM bids")?.collect_polars()?;

    for row in 0..values.height() {
        println!("{}  {}", values["shapley"].get(row)?, values["tuple"].get(row)?.str_value());
    }
    Ok(())
}
