//! What only the data can show of a plan: that another is needed. It travels as an error, from a
//! cluster too, and stays one where no other plan is allowed.

use crate::ErrorKind;
use crate::error::{Failure, Outcome, fail};

const NO_ONE_VALUE: &str = "rows that differ only in their aggregates can be in the result together, so a row has no one \
                            value; select columns that tell them apart";
const NO_LINEAGE: &str = " has no lineage that fits";

const NO_KERNEL: &str = "these rows do not suit the columnar route";

pub(crate) enum Retreat {
    /// From columns to the general route.
    Terms,
    /// To the presence of each answer, since some has no one value.
    Presence,
    /// To running the query again, because of this construct.
    Rerun(String),
}

impl Retreat {
    pub fn fail<T>(self) -> Outcome<T> {
        match self {
            Self::Presence => {
                fail(ErrorKind::Unsupported, format!("{NO_ONE_VALUE}, or ask for OF EXISTS"))
            }
            Self::Terms => fail(ErrorKind::Unsupported, NO_KERNEL),
            Self::Rerun(construct) => fail(ErrorKind::Unsupported, construct + NO_LINEAGE),
        }
    }

    pub fn of(failure: &Failure) -> Option<Self> {
        let message =
            Some(failure.0.message()).filter(|_| failure.0.kind() == ErrorKind::Unsupported)?;
        match message.strip_suffix(NO_LINEAGE) {
            Some(construct) => Some(Self::Rerun(construct.into())),
            None if message == NO_KERNEL => Some(Self::Terms),
            None => message.starts_with(NO_ONE_VALUE).then_some(Self::Presence),
        }
    }

    /// What a user is told when the presence of answers is explained in place of a value.
    pub fn warning(column: &str) -> String {
        format!("the presence of each answer is explained, and not `{column}`: {NO_ONE_VALUE}")
    }
}
