//! The index of an archive: System V's `/` and BSD's `__.SYMDEF`, each with words of 32 or 64 bits.

/// Each symbol, and where the header of its member starts.
type Symbols<'t> = Vec<(&'t [u8], u64)>;

pub(super) fn is_index(name: &[u8]) -> bool {
    matches!(name, b"/" | b"/SYM64/") || name.starts_with(b"__.SYMDEF")
}

/// `None` if the table is damaged.
pub(super) fn read<'t>(name: &[u8], table: &'t [u8]) -> Option<Symbols<'t>> {
    let width = if name == b"/SYM64/" || name.starts_with(b"__.SYMDEF_64") { 8 } else { 4 };
    if name.starts_with(b"/") {
        return system_v(Words { table, width, big_endian: true });
    }
    // The byte order is that of the machine that ran `ranlib`, and only one order fits the table's size.
    [false, true].into_iter().find_map(|big_endian| bsd(Words { table, width, big_endian }))
}

#[derive(Clone, Copy)]
struct Words<'t> {
    table: &'t [u8],
    width: usize,
    big_endian: bool,
}

impl<'t> Words<'t> {
    fn from(self, index: usize) -> Option<&'t [u8]> {
        self.table.get(index.checked_mul(self.width)?..)
    }

    fn get(self, index: usize) -> Option<usize> {
        let bytes = self.from(index)?.get(..self.width)?.iter();
        let add = |word: u64, &byte: &u8| word << 8 | u64::from(byte);
        if self.big_endian { bytes.fold(0, add) } else { bytes.rfold(0, add) }.try_into().ok()
    }
}

/// A count, that many offsets, and that many names.
fn system_v(words: Words<'_>) -> Option<Symbols<'_>> {
    let count = words.get(0)?;
    let mut names = words.from(count.checked_add(1)?)?.split(|&byte| byte == 0);
    (1..=count).map(|index| Some((names.next()?, words.get(index)? as u64))).collect()
}

/// A size, pairs of a name's position and an offset, another size, and the names.
fn bsd(words: Words<'_>) -> Option<Symbols<'_>> {
    let count = words.get(0)? / (2 * words.width);
    let names = words.from(2 * count + 2)?;
    let symbol = |index: usize| {
        let name = names.get(words.get(2 * index + 1)?..)?.split(|&byte| byte == 0).next()?;
        Some((name, words.get(2 * index + 2)? as u64))
    };
    (0..count).map(symbol).collect()
}
