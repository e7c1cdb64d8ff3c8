//! Polars frames in and out.

use polars::prelude::*;
use shapql::blocking::Session;

const BEST: &str =
    "EXPLAIN SHAPLEY (EXACT) SELECT item, MAX(price) AS best FROM bids GROUP BY item ORDER BY item";

fn bids() -> DataFrame {
    let vase = "a vase whose name is too long for a view";
    df!("item" => [vase, vase, "lamp"], "price" => [90i64, 120, 30]).unwrap()
}

fn through(frame: &DataFrame, sql: &str) -> DataFrame {
    let session = Session::new().unwrap();
    session.inner().register_polars("bids", frame).unwrap();
    session.sql(sql).unwrap().collect_polars().unwrap()
}

fn with(mut frame: DataFrame, name: &str, change: impl Fn(&Column) -> Column) -> DataFrame {
    frame.with_column(change(&frame[name])).unwrap();
    frame
}

fn cut(column: &Column, at: usize) -> Column {
    let mut start = column.slice(0, at);
    start.append(&column.slice(at as i64, 3)).unwrap();
    start
}

#[test]
fn every_layout_gives_the_same_values_and_comes_back_as_it_was() {
    let categorical = DataType::from_categories(Categories::global());
    let chunked =
        with(with(bids(), "item", |series| cut(series, 1)), "price", |series| cut(series, 2));
    assert_eq!(chunked["item"].n_chunks(), 2);
    for frame in [
        bids(),
        chunked,
        bids().vstack(&bids()).unwrap().slice(3, 3),
        with(bids(), "item", |series| series.cast(&categorical).unwrap()),
        with(bids(), "price", |series| series.cast(&DataType::Decimal(10, 2)).unwrap()),
        with(bids(), "price", |_| Column::full_null("nothing".into(), 3, &DataType::Null)),
        with(bids(), "price", |series| {
            series.cast(&DataType::Date).unwrap().with_name("day".into())
        }),
    ] {
        let values = through(&frame, BEST);
        let expected = df!("row_id" => [2i64, 1, 3], "fraction" => ["75", "45", "30"]).unwrap();
        assert_eq!(values.select(["row_id", "fraction"]).unwrap(), expected);
        let back = through(&frame, "SELECT * FROM bids");
        assert!(back.equals_missing(&frame) && back.schema() == frame.schema(), "{back:?}");
    }
}

#[test]
fn nothing_is_copied_and_a_result_outlives_its_sources() {
    let start =
        |frame: &DataFrame| frame["price"].i64().unwrap().data_views().next().unwrap().as_ptr();
    let frame = with(bids(), "item", |series| cut(series, 1));
    let back = through(&frame, "SELECT * FROM bids");
    assert_eq!(start(&back), start(&frame));
    drop(frame);
    assert_eq!(back, bids());
}

#[test]
fn an_empty_frame_keeps_its_columns() {
    let values = through(&bids().clear(), BEST);
    assert_eq!((values.height(), values["shapley"].dtype()), (0, &DataType::Float64));
}
