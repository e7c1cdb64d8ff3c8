//! Query classification and lineage rewrites for shapql
