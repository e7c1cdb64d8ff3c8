//! The small shop that the demo and the manual ask about.

/// Each table's folder, name and CSV.
pub const TABLES: [[&str; 3]; 5] = [
    ["", "traffic", include_str!("../../example/traffic.csv")],
    ["today", "shops", include_str!("../../example/shops.csv")],
    ["today", "sales", include_str!("../../example/sales.csv")],
    ["yesterday", "shops", include_str!("../../example/shops.csv")],
    ["yesterday", "sales", include_str!("../../example/sales-yesterday.csv")],
];
