//! Files and record batches as tables with stable row ids, for shapql
