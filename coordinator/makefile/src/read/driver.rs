//! What reading a makefile needs from the program that reads it.

use crate::{Fatal, Makefile, Span};

/// A file that a makefile includes, after the usual search.
pub struct Include<'a> {
    pub name: &'a [u8],
    /// Where it was sought. The working directory is the empty name.
    pub directories: &'a [Vec<u8>],
    pub found: Option<&'a [u8]>,
    pub at: Span,
}

/// A makefile's path and text.
type Source = (Vec<u8>, Vec<u8>);

pub trait Driver {
    /// Applies the words of a `.MAKEFLAGS:` line as if they stood on the command line.
    fn flags(&mut self, makefile: &mut Makefile, words: &[Vec<u8>]) -> Result<(), Fatal>;

    /// `.MAKEOVERRIDES` was assigned to, so `MAKEFLAGS` is to be exported anew.
    fn overrides_changed(&mut self, _makefile: &mut Makefile) -> Result<(), Fatal> {
        Ok(())
    }

    /// What to read for an include, if the driver knows better than the usual search.
    fn fetch_include(
        &mut self,
        _makefile: &mut Makefile,
        _wanted: &Include<'_>,
    ) -> Result<Option<Source>, Fatal> {
        Ok(None)
    }

    /// Brings the file of an `include` line up to date with the rules read so far, as POSIX asks.
    fn remake_include(&mut self, _makefile: &mut Makefile, _file: &[u8]) -> Result<(), Fatal> {
        Ok(())
    }
}

/// A driver without a command line: it ignores `.MAKEFLAGS`.
impl Driver for () {
    fn flags(&mut self, _: &mut Makefile, _: &[Vec<u8>]) -> Result<(), Fatal> {
        Ok(())
    }
}
