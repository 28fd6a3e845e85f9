//! The directories that `vpath`, `VPATH` and `GPATH` name. Nothing here looks into them.

use super::pattern::Pattern;
use crate::text::is_space;

#[derive(Default)]
pub struct SearchPaths {
    /// Of each `vpath` line, in order.
    pub(super) selective: Vec<(Pattern<'static>, Vec<Vec<u8>>)>,
    /// `VPATH`
    pub(super) general: Vec<Vec<u8>>,
    /// `GPATH`
    pub(super) in_place: Vec<Vec<u8>>,
}

impl SearchPaths {
    pub fn is_empty(&self) -> bool {
        self.selective.is_empty() && self.general.is_empty()
    }

    /// Where a file is sought, in order, each without a final slash.
    pub fn directories_for<'s>(&'s self, name: &'s [u8]) -> impl Iterator<Item = &'s [u8]> {
        let matching = self.selective.iter().filter(|(pattern, _)| pattern.stem(name).is_some());
        let all = matching.flat_map(|(_, directories)| directories).chain(&self.general);
        all.map(Vec::as_slice).filter(|_| !name.starts_with(b"/"))
    }

    /// The same, each with its place among all the directories.
    pub fn ranked_directories_for<'s>(&'s self, name: &'s [u8]) -> impl Iterator<Item = (usize, &'s [u8])> {
        let fits = self
            .selective
            .iter()
            .flat_map(|(pattern, list)| list.iter().map(|_| pattern.stem(name).is_some()));
        let fits = fits.chain(std::iter::repeat(true));
        self.all_directories().enumerate().zip(fits).filter_map(|(ranked, fits)| fits.then_some(ranked))
    }

    pub fn all_directories(&self) -> impl Iterator<Item = &[u8]> {
        self.selective.iter().flat_map(|(_, directories)| directories).chain(&self.general).map(Vec::as_slice)
    }

    /// Whether a target that is found in this directory is also remade there.
    pub fn remakes_in(&self, directory: &[u8]) -> bool {
        self.in_place.iter().any(|listed| listed == directory)
    }

    /// The arguments of a `vpath` line. One without directories clears, and one without a pattern clears all.
    pub(super) fn direct(&mut self, pattern: &[u8], list: &[u8]) {
        let pattern = Pattern::new(pattern).into_owned();
        if list.is_empty() {
            self.selective.retain(|(old, _)| !pattern.text().is_empty() && *old != pattern);
        } else {
            self.selective.push((pattern, directories(list)));
        }
    }
}

/// The working directory is left out, since it is always tried first.
pub(super) fn directories(list: &[u8]) -> Vec<Vec<u8>> {
    let entries = list.split(|&byte| byte == b':' || is_space(byte)).filter(|entry| !entry.is_empty());
    let entries = entries.map(|entry| entry.strip_suffix(b"/").unwrap_or(entry));
    entries.filter(|&entry| entry != b".").map(<[u8]>::to_vec).collect()
}
