//! Expanding commands ahead of their time, which must leave no trace.

use crate::{Fatal, Makefile};

/// What to put back, and whether anything was refused.
pub(crate) struct Trial {
    before: (usize, bool, bool),
    spoilt: bool,
}

impl Makefile {
    /// Until [`Makefile::end_trial`], nothing is reported, no command is run and no modifier assigns.
    pub fn begin_trial(&mut self) {
        self.trial = Some(Trial { before: (self.errors, self.failed, self.warned), spoilt: false });
    }

    /// False if the expansions since the start would have done any of that, and so are of no use.
    pub fn end_trial(&mut self) -> bool {
        self.trial.take().is_some_and(|Trial { before, spoilt }| {
            (self.errors, self.failed, self.warned) = before;
            !spoilt
        })
    }

    /// Comes before each such effect.
    pub(crate) fn unless_on_trial(&mut self) -> Result<(), Fatal> {
        self.trial.as_mut().map_or(Ok(()), |trial| {
            trial.spoilt = true;
            Err(Fatal { status: 2 })
        })
    }
}
