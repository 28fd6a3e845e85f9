//! Expanding commands ahead of their time, which must leave no trace.

use crate::{Fatal, Makefile};

/// What to put back when side effects are allowed again, and whether one was refused.
pub(crate) struct Ban {
    before: (usize, bool, bool),
    has_refused: bool,
    /// Whether an expansion has looked at files or at the clock.
    has_looked_outside: bool,
}

impl Makefile {
    /// Until [`Makefile::allow_side_effects`], nothing is reported, no command is run and no modifier assigns.
    pub fn ban_side_effects(&mut self) {
        let before = (self.errors, self.failed, self.warned);
        self.ban = Some(Ban { before, has_refused: false, has_looked_outside: false });
    }

    /// False if the expansions under the ban would have had one, and so are of no use.
    pub fn allow_side_effects(&mut self) -> bool {
        self.ban.take().is_some_and(|Ban { before, has_refused, .. }| {
            (self.errors, self.failed, self.warned) = before;
            !has_refused
        })
    }

    /// Whether `expand` gives the same, and does the same, whenever it is called: it has no side effect, and looks
    /// neither at files nor at the clock. Finding that out leaves no trace.
    pub fn is_timeless(&mut self, expand: impl FnOnce(&mut Makefile) -> Result<(), Fatal>) -> bool {
        self.ban_side_effects();
        let result = expand(self);
        let has_looked_outside = self.ban.as_ref().is_some_and(|ban| ban.has_looked_outside);
        self.allow_side_effects() && result.is_ok() && !has_looked_outside
    }

    /// Comes with each expansion that looks at files or at the clock.
    pub(crate) fn note_look_outside(&mut self) {
        if let Some(ban) = &mut self.ban {
            ban.has_looked_outside = true;
        }
    }

    /// Comes before each side effect.
    pub(crate) fn permit_side_effect(&mut self) -> Result<(), Fatal> {
        self.ban.as_mut().map_or(Ok(()), |ban| {
            ban.has_refused = true;
            Err(Fatal { status: 2 })
        })
    }
}
