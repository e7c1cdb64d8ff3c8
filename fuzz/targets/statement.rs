//! Statements and their options: no text may panic.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    for statement in shapql_sql::split(text).into_iter().flatten() {
        if let Err(error) = statement.lower() {
            assert!(error.location.line >= 1, "{error} has no place");
        }
    }
});
