//! End-to-end tests of shapql
