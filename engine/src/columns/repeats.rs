//! Rows that are stored alike. A batch mostly has few different keys, and then each is looked up once.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType;
use rustc_hash::FxHashMap;

/// With more kinds than one for so many rows, little would be saved.
const ROWS_OF_KIND: usize = 16;
/// No view is this long, and no number this wide.
const NULL: u128 = u128::MAX;

/// Rows of one kind are equal. Equal rows may be of different kinds.
pub(super) struct Repeats {
    /// The first row of each kind, and the kind of each row.
    pub firsts: Vec<u32>,
    pub kinds: Vec<u32>,
}

impl Repeats {
    /// None if there are many kinds, or a column is neither text in views nor numbers of 4 or 8 bytes.
    pub fn of(columns: &[ArrayRef]) -> Option<Self> {
        let mut all = Self { firsts: Vec::new(), kinds: vec![0; columns.first()?.len()] };
        for column in columns {
            let data = column.to_data();
            match (column.data_type(), column.data_type().primitive_width()) {
                (DataType::Utf8View, _) => all.split(column, column.as_string_view().views())?,
                // These are aligned to their halves.
                (DataType::Interval(_), _) => return None,
                (_, Some(4)) => all.split(column, data.buffer::<u32>(0))?,
                (_, Some(8)) => all.split(column, data.buffer::<u64>(0))?,
                _ => return None,
            }
        }
        Some(all)
    }

    /// Tells the rows apart by the bits of one more column.
    fn split<T: Copy + Into<u128>>(&mut self, column: &ArrayRef, bits: &[T]) -> Option<()> {
        let (mut known, most) = (FxHashMap::default(), column.len() / ROWS_OF_KIND);
        let nulls = column.nulls();
        self.firsts.clear();
        for (row, (kind, &bits)) in self.kinds.iter_mut().zip(bits).enumerate() {
            let bits =
                if nulls.is_some_and(|nulls| nulls.is_null(row)) { NULL } else { bits.into() };
            *kind = match known.get(&(*kind, bits)) {
                Some(&known_kind) => known_kind,
                None if known.len() == most => return None,
                None => {
                    self.firsts.push(row as u32);
                    *known.entry((*kind, bits)).or_insert(self.firsts.len() as u32 - 1)
                }
            };
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::{Date32Array, Float64Array, StringViewArray};

    use super::*;
    use crate::columns::Dictionary;

    #[test]
    fn a_batch_is_found_as_its_rows_are_one_by_one() {
        let long = ["a text that is too long to be inline", "a text that is too long to be inside"];
        let texts =
            StringViewArray::from(vec![None, Some(""), Some("a"), Some(long[0]), Some(long[1])]);
        let days = Date32Array::from(vec![None, Some(0), Some(-1)]);
        let numbers = Float64Array::from(vec![None, Some(0.0), Some(-0.0), Some(f64::NAN)]);
        let repeated = |column: &dyn Array| {
            let rows = crate::columns::numbers((0..2000).map(|row| row % column.len() as u32));
            datafusion::arrow::compute::take(column, &rows, None).unwrap().slice(7, 1990)
        };
        let columns = [repeated(&texts), repeated(&days), repeated(&numbers)];
        let part = |start, length| columns.each_ref().map(|column| column.slice(start, length));
        assert_eq!(Repeats::of(&columns).unwrap().firsts.len(), 60);
        assert!(Repeats::of(&part(0, 100)).is_none());

        let (dictionary, _) = Dictionary::new(&part(0, 30)).unwrap();
        let each = (0..1990).flat_map(|row| dictionary.find(&part(row, 1)).unwrap());
        assert_eq!(dictionary.find(&columns).unwrap(), each.collect::<Vec<_>>());
    }
}
