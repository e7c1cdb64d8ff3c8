//! Prints the 22 queries of TPC-H as a JSON array, for the benchmark.

#[path = "../engine/templates.rs"]
mod templates;

fn main() {
    println!("{}", serde_json::Value::from_iter((1..=22).map(templates::query)));
}
