//! End-to-end tests of the library: SQL text in, values out.

mod cases;
mod database;
mod oracle;
mod properties;
mod queries;
