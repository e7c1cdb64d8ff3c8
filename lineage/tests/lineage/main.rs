//! Tests of the crate's public interface, against truth tables and closed forms.

mod circuits;
mod columns;
mod coverage;
mod estimates;
mod large;
mod methods;
mod metrics;
mod metrics_at_size;
mod oracle;
mod paper;
mod parsing;
mod sampling;
