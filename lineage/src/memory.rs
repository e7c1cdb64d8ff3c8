//! The account of the memory that solvers hold.

use std::fmt::Debug;
use std::panic::RefUnwindSafe;

use crate::{Error, Result};

/// Less than this is not worth a call.
const STEP: usize = 64 << 10;

/// A store that solvers draw on before they build a circuit, a table or a pass.
pub trait Memory: Debug + Send + Sync + RefUnwindSafe {
    /// Whether so many more bytes may be used. If so, they count until they are given back.
    fn take(&self, bytes: usize) -> bool;
    /// Bytes that were taken are free again.
    fn give_back(&self, bytes: usize);
}

/// Bytes that are given back when it is dropped.
pub(crate) struct Reservation<'a> {
    memory: Option<&'a dyn Memory>,
    wanted: usize,
    taken: usize,
}

impl<'a> Reservation<'a> {
    pub fn new(memory: Option<&'a dyn Memory>) -> Self {
        Self { memory, wanted: 0, taken: 0 }
    }

    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        self.wanted = self.wanted.saturating_add(bytes);
        if let Some(memory) = self.memory.filter(|_| self.wanted - self.taken >= STEP) {
            memory.take(self.wanted - self.taken).then_some(()).ok_or(Error::Memory)?;
            self.taken = self.wanted;
        }
        Ok(())
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.memory
            .iter()
            .filter(|_| self.taken > 0)
            .for_each(|memory| memory.give_back(self.taken));
    }
}
