//! The objects of a file, whether they stand on lines of their own, over several, or in an array.

use std::io;

use crate::files::Source;

const MAX_OBJECT: usize = 16 << 20;
const BLOCK: u64 = 1 << 20;
/// What Python writes for the doubles that JSON lacks.
pub(super) const NOT_FINITE: [&str; 3] = ["NaN", "-Infinity", "Infinity"];

/// Makes half of a pair such as `\ud83d\ude00`, which is left where a text was cut, the replacement character.
fn mend_surrogates(object: &mut [u8]) {
    let half = |bytes: &[u8], at: usize| match bytes.get(at..at + 6)? {
        [b'\\', b'u', b'd' | b'D', digit, ..] => {
            char::from(*digit).to_digit(16).filter(|&digit| digit >= 8).map(|digit| digit >= 12)
        }
        _ => None,
    };
    let mut at = 0;
    while let Some(distance) = object.get(at..).and_then(|rest| memchr::memchr(b'\\', rest)) {
        at += distance;
        match (half(object, at), half(object, at + 6)) {
            (Some(false), Some(true)) => at += 6,
            (Some(_), _) => object[at + 2..at + 6].copy_from_slice(b"fffd"),
            (None, _) => {}
        }
        at += 2;
    }
}

/// Calls `take` with each object's line and text, in which the words [`NOT_FINITE`] are in quotes.
pub(super) fn each_object(
    source: &Source,
    mut take: impl FnMut(usize, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let fault =
        |line, cause: &dyn std::fmt::Display| io::Error::other(format!("line {line}: {cause}"));
    let (mut object, mut line, mut first_line) = (Vec::new(), 1, 1);
    let (mut depth, mut is_quoted, mut is_escaped, mut is_listed) = (0, false, false, false);
    let start = if source.read(0..3)? == b"\xef\xbb\xbf" { 3 } else { 0 };
    for from in (start..source.length).step_by(BLOCK as usize) {
        for byte in source.read(from..from + BLOCK)? {
            line += usize::from(byte == b'\n');
            if depth == 0 {
                match byte {
                    b'{' => (depth, first_line, object) = (1, line, vec![byte]),
                    b'[' | b']' if is_listed == (byte == b']') => is_listed = !is_listed,
                    b',' | b' ' | b'\t' | b'\r' | b'\n' => {}
                    _ => return Err(fault(line, &"expected an object, or an array of objects")),
                }
                continue;
            }
            object.push(byte);
            match byte {
                _ if is_escaped => is_escaped = false,
                b'"' => is_quoted = !is_quoted,
                _ if is_quoted => is_escaped = byte == b'\\',
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth -= 1,
                b'N' | b'y'
                    if let Some(word) =
                        NOT_FINITE.iter().find(|word| object.ends_with(word.as_bytes())) =>
                {
                    object.insert(object.len() - word.len(), b'"');
                    object.push(b'"');
                }
                _ => {}
            }
            if depth == 0 {
                mend_surrogates(&mut object);
                take(first_line, &object).map_err(|error| fault(first_line, &error))?;
            }
        }
        if depth > 0 && object.len() > MAX_OBJECT {
            return Err(fault(first_line, &"the object is longer than the limit of 16 MiB"));
        }
    }
    match (depth, is_listed) {
        (0, false) => Ok(()),
        (0, true) => Err(fault(line, &"the array is never closed")),
        _ => Err(fault(first_line, &"the object is never closed")),
    }
}
