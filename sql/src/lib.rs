//! The EXPLAIN SHAPLEY, BANZHAF and LINEAGE statements of shapql
