//! Expressions, DIMACS and circuits: no text may panic, and whatever is read must be counted rightly.

#![no_main]

use shapql_lineage::{BigInt, Function, Options};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(function) = Function::parse(text) else { return };
    let n = function.variable_count();
    if n > 8 {
        return;
    }
    let models =
        (0..1u32 << n).filter(|set| function.evaluate(|variable| set >> variable & 1 == 1));
    let (models, options) = (BigInt::from(models.count()), Options::default());
    assert_eq!(function.count(&options).unwrap(), models);
    let written = Function::parse(&function.to_nnf(&options).unwrap()).unwrap();
    assert_eq!(written.count(&options).unwrap(), models);
    function.values(&options).unwrap();
});
