//! Expanding commands ahead of their time, which must leave no trace.

use crate::{Fatal, Makefile};

/// What to put back when side effects are allowed again, and whether one was refused.
pub(crate) struct Ban {
    before: (usize, bool, bool),
    has_refused: bool,
}

impl Makefile {
    /// Until [`Makefile::allow_side_effects`], nothing is reported, no command is run and no modifier assigns.
    pub fn ban_side_effects(&mut self) {
        self.ban = Some(Ban { before: (self.errors, self.failed, self.warned), has_refused: false });
    }

    /// False if the expansions under the ban would have had one, and so are of no use.
    pub fn allow_side_effects(&mut self) -> bool {
        self.ban.take().is_some_and(|Ban { before, has_refused }| {
            (self.errors, self.failed, self.warned) = before;
            !has_refused
        })
    }

    /// Comes before each side effect.
    pub(crate) fn permit_side_effect(&mut self) -> Result<(), Fatal> {
        self.ban.as_mut().map_or(Ok(()), |ban| {
            ban.has_refused = true;
            Err(Fatal { status: 2 })
        })
    }
}
