//! Tests of the crate's public interface, against truth tables and closed forms.

mod circuits;
mod large;
mod oracle;
mod paper;
mod parsing;
mod routes;
mod sampling;
