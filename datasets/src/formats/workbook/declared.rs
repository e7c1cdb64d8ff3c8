//! The tables that a workbook declares, as Excel's "Format as Table" makes them.
//!
//! Each has a small part of its own in the zip, which tells its cells. Calamine tells those only by reading the whole sheet.
//!
//! ```text
//! <table displayName="Sales" ref="B2:D9" totalsRowCount="1" …>     →     Sales, B2 to D8
//! ```

use std::io::{self, Read};
use std::path::Path;
use std::sync::LazyLock;

use calamine::{Dimensions, Sheets};
use regex::Regex;

use super::{Book, Place, names};
use crate::pattern;

/// The first tag of a part ends within so many bytes.
const TAG_BYTES: u64 = 1 << 16;

/// A table's name, and its cells from the header to the last row of data.
pub(super) type Extent = (String, Dimensions);

/// The cell of a name such as `C5`.
fn place(name: &str) -> Option<Place> {
    let (letters, row) = name.split_at(name.find(char::is_numeric).filter(|&at| at <= 3)?);
    let column = letters
        .chars()
        .try_fold(0, |column, letter| Some(26 * column + letter.to_digit(36)?.checked_sub(9)?))?;
    Some((row.parse::<u32>().ok()?.checked_sub(1)?, column.checked_sub(1)?))
}

/// Reads a member of the zip to its end. Gives the table, if it declares one.
pub(super) fn in_member(name: &Path, member: &mut dyn Read) -> io::Result<Option<Extent>> {
    let mut start = Vec::new();
    if name.iter().any(|folder| folder == "tables") {
        member.take(TAG_BYTES).read_to_end(&mut start)?;
    }
    io::copy(member, &mut io::sink())?;
    Ok((!start.is_empty()).then(|| extent(&String::from_utf8_lossy(&start))).flatten())
}

fn extent(part: &str) -> Option<Extent> {
    static TAG: LazyLock<Regex> = LazyLock::new(|| pattern(r"<(?:\w+:)?table\s[^>]*"));
    static ATTRIBUTE: LazyLock<Regex> =
        LazyLock::new(|| pattern(r#"\s([\w:]+)\s*=\s*(?:"([^"]*)"|'([^']*)')"#));
    let tag = TAG.find(part)?.as_str();
    let attribute = |name: &str| {
        let mut all = ATTRIBUTE.captures_iter(tag).map(|found| found.extract().1);
        all.find(|[key, _]| *key == name).map(|[_, value]| value)
    };
    let count = |name: &str| attribute(name).and_then(|count| count.parse::<u32>().ok());
    let (first, last) = attribute("ref")?.split_once(':')?;
    let ((top, left), (bottom, right)) = (place(first)?, place(last)?);
    let top = top.saturating_add(count("headerRowCount").unwrap_or(1));
    let bottom =
        bottom.checked_sub(count("totalsRowCount").unwrap_or(0)).filter(|&row| row >= top)?;
    let cells = Dimensions::new((top.saturating_sub(1), left), (bottom, right));
    Some((attribute("displayName")?.into(), cells))
}

/// Those of the `declared` tables that `is_wanted` by their name and sheet, each with that sheet.
pub(super) fn tables(
    book: &mut Book,
    declared: &[Extent],
    is_wanted: impl Fn(&str, &str) -> bool,
) -> Vec<(String, String, Dimensions)> {
    let (sheets, Sheets::Xlsx(book)) = (names(book), book) else { return Vec::new() };
    if book.load_tables().is_err() {
        return Vec::new();
    }
    let of_sheet = |sheet: &String| -> Vec<_> {
        let own = book.table_names_in_sheet(sheet);
        let wanted =
            declared.iter().filter(|(name, _)| own.contains(&name) && is_wanted(name, sheet));
        wanted.map(|(name, cells)| (name.clone(), sheet.clone(), *cells)).collect()
    };
    sheets.iter().flat_map(of_sheet).collect()
}
