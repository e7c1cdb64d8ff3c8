//! What a column's fields have shown. Each field rules some readings out.

use super::cell::{
    BARE, CODE, Cell, DOUBLE, LONG, NUMBER, PADDED, PLACES, RESPELLED, Readings, TELLING, Traits,
    plain_places,
};
use super::records::Field;
use super::spellings;

/// The traits of which the first field is kept.
const SHOWN: [Traits; 4] = [TELLING, RESPELLED, CODE, LONG];
/// In a column of text, fields that look like values are checked until this many more were none.
const PATIENCE: isize = 64;

/// A field, for a message.
#[derive(Debug, Clone, Default)]
pub(super) struct Example {
    pub text: String,
    /// The number of its file, and of its row there from 1.
    pub part: usize,
    pub row: usize,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Evidence {
    /// The readings that some field rules out.
    excluded: Readings,
    pub traits: Traits,
    /// The currency or percent sign.
    pub unit: String,
    /// How many fields are values of any kind, and how many are words.
    pub values: usize,
    pub words: usize,
    pub first: Option<Example>,
    shown: [Option<Example>; SHOWN.len()],
    /// The first word, or else the first value that does not go with those before it.
    pub word: Option<Example>,
    pub misfit: Option<Example>,
    pub has_placeholder: bool,
    pub has_null_word: bool,
    /// Those checks in vain, less those that were not.
    misses: isize,
    /// A bit for each number of places with which a plain number says nothing new.
    usual: u32,
}

impl Evidence {
    pub fn readings(&self) -> Readings {
        !self.excluded
    }

    pub fn example(&self, of: Traits) -> Option<&Example> {
        self.shown[SHOWN.iter().position(|&shown| shown == of)?].as_ref()
    }

    /// Whether a field that starts so counts as a word without a closer look.
    #[inline]
    fn is_hopeless(&self, first: u8) -> bool {
        self.word.is_some() && (self.misses > PATIENCE || first.is_ascii_alphabetic())
    }

    /// `rest` is the text and all that follows it.
    #[inline]
    pub fn add(
        &mut self,
        Field { raw: text, is_quoted }: Field,
        rest: &[u8],
        row: usize,
        nulls: Option<&[String]>,
    ) {
        // Nearly every field says what an earlier one did.
        if self.usual != 0
            && let Some(places) =
                rest.first_chunk().and_then(|&word| plain_places(word, text.len()))
            && self.usual >> places & 1 == 1
        {
            return self.values += 1;
        }
        match text {
            [] => return,
            [b'N' | b'\\' | b'#' | b' ', ..] if self.word.is_some() => {}
            [first, ..] if self.is_hopeless(*first) => return self.words += 1,
            _ if self.word.is_none() && self.values > 0 && nulls.is_none() => {
                let cell = Cell::of(text);
                if cell.readings != 0
                    && cell.readings | self.excluded == Readings::MAX
                    && cell.traits & !self.traits == 0
                    && (cell.unit.is_empty() || cell.unit == self.unit)
                {
                    self.values += 1;
                    return;
                }
            }
            _ => {}
        }
        self.add_news(text.trim_ascii(), is_quoted, row, nulls);
        let is_known = |readings: Readings, traits: Traits| {
            nulls.is_none()
                && self.word.is_none()
                && readings | self.excluded == Readings::MAX
                && traits & !self.traits == 0
        };
        let with_places = if is_known(DOUBLE, TELLING | BARE | PADDED) {
            (self.traits >> PLACES) & !1
        } else {
            0
        };
        self.usual = with_places | u32::from(is_known(NUMBER, BARE));
    }

    #[inline(never)]
    fn add_news(&mut self, text: &[u8], is_quoted: bool, row: usize, nulls: Option<&[String]>) {
        if text.is_empty()
            || nulls.is_some_and(|nulls| nulls.iter().any(|null| null.as_bytes() == text))
        {
            return;
        } else if nulls.is_none() && spellings::is_placeholder(text) {
            self.has_placeholder = true;
            self.has_null_word |= !is_quoted && spellings::is_null(text);
            self.first.get_or_insert_with(|| Example {
                text: String::from_utf8_lossy(text).into(),
                part: 0,
                row,
            });
            return;
        }
        let is_hopeless = self.is_hopeless(text[0]);
        let cell = if is_hopeless { Cell::default() } else { Cell::of(text) };
        let example = || Example { text: String::from_utf8_lossy(text).into(), part: 0, row };
        if cell.readings == 0 {
            (self.excluded, self.words) = (Readings::MAX, self.words + 1);
            self.misses += isize::from(!is_hopeless);
            self.word.get_or_insert_with(example);
            return;
        }
        if self.values == 0 {
            self.first = Some(example());
        }
        (self.values, self.misses) = (self.values + 1, self.misses - 1);
        for (shown, shown_trait) in self.shown.iter_mut().zip(SHOWN) {
            if cell.traits & shown_trait != 0 {
                shown.get_or_insert_with(example);
            }
        }
        if !self.admit(!cell.readings, cell.traits, cell.unit) {
            self.misfit.get_or_insert_with(example);
        }
    }

    /// Whether a reading is left. Two currencies leave none, nor do percentages among other numbers.
    fn admit(&mut self, excluded: Readings, traits: Traits, unit: &str) -> bool {
        if self.unit.is_empty() {
            self.unit = unit.into();
        }
        self.traits |= traits;
        let clashes =
            !unit.is_empty() && unit != self.unit || self.unit == "%" && self.traits & BARE != 0;
        self.excluded |= if clashes { Readings::MAX } else { excluded };
        self.excluded != Readings::MAX
    }

    /// Adds the evidence of rows that follow `before` others in the file `part`.
    pub fn merge(&mut self, mut later: Self, part: usize, before: usize) {
        let examples =
            later.shown.iter_mut().chain([&mut later.first, &mut later.word, &mut later.misfit]);
        examples
            .flatten()
            .for_each(|example| (example.part, example.row) = (part, example.row + before));
        let fits = self.admit(later.excluded, later.traits, &later.unit);
        self.misfit = self
            .misfit
            .take()
            .or(later.misfit)
            .or(later.first.clone().filter(|_| !fits && later.values > 0));
        self.first =
            if self.values == 0 { later.first.or(self.first.take()) } else { self.first.take() };
        self.word = self.word.take().or(later.word);
        for (earlier, later) in self.shown.iter_mut().zip(later.shown) {
            *earlier = earlier.take().or(later);
        }
        (self.values, self.words) = (self.values + later.values, self.words + later.words);
        self.has_placeholder |= later.has_placeholder;
        self.has_null_word |= later.has_null_word;
    }
}
