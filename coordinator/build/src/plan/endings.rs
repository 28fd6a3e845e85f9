//! Finds the suffixes that a name ends with, at a cost that does not grow with their number.

use foldhash::HashMap;

#[derive(Default)]
pub(super) struct Endings {
    /// The positions that each text was given at.
    by_text: HashMap<Vec<u8>, Vec<usize>>,
    /// For each last byte, the length and first byte of the texts that have it.
    shapes: Vec<Vec<(usize, u8)>>,
    /// For each text, whether it ends with another, or another with it.
    overlaps: Vec<bool>,
}

impl Endings {
    /// An empty text is never found.
    pub fn new<'t>(texts: impl ExactSizeIterator<Item = &'t [u8]>) -> Endings {
        let mut overlaps = vec![false; texts.len()];
        let mut endings = Endings::default();
        for (position, text) in texts.enumerate() {
            let Some(last) = text.last().map(|&last| usize::from(last)) else { continue };
            endings.by_text.entry(text.to_vec()).or_default().push(position);
            endings.shapes.resize(endings.shapes.len().max(last + 1), Vec::new());
            if !endings.shapes[last].contains(&(text.len(), text[0])) {
                endings.shapes[last].push((text.len(), text[0]));
            }
        }
        for (text, positions) in &endings.by_text {
            endings.of(text, |other| {
                if other != positions[0] {
                    overlaps[other] = true;
                    overlaps[positions[0]] = true;
                }
            });
        }
        Endings { overlaps, ..endings }
    }

    /// Whether a name that ends with this text may end with another too.
    pub fn may_overlap(&self, position: usize) -> bool {
        self.overlaps[position]
    }

    /// Calls `each` with their positions, in no order.
    #[inline]
    pub fn of(&self, name: &[u8], mut each: impl FnMut(usize)) {
        let Some(shapes) = name.last().and_then(|&last| self.shapes.get(usize::from(last))) else { return };
        for &(length, first) in shapes {
            if let Some(start) = name.len().checked_sub(length).filter(|&start| name[start] == first)
                && let Some(positions) = self.by_text.get(&name[start..])
            {
                for &position in positions {
                    each(position);
                }
            }
        }
    }
}
