//! Which rows does a SQL answer owe its existence to? EXPLAIN SHAPLEY on DataFusion
