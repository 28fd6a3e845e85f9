//! The special sources of a node, such as `.PHONY`, and what the reader notes about it.

bitflags::bitflags! {
    /// A makefile gives each by a dot and its name here, unless it is one of [`Attributes::NOTED`].
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Attributes: u32 {
        const EXEC = 1 << 0;
        const IGNORE = 1 << 1;
        const INVISIBLE = 1 << 2;
        const JOIN = 1 << 3;
        const MADE = 1 << 4;
        const MAKE = 1 << 5;
        const META = 1 << 6;
        const NOMETA = 1 << 7;
        const NOMETA_CMP = 1 << 8;
        const NOPATH = 1 << 9;
        const NOTMAIN = 1 << 10;
        const OPTIONAL = 1 << 11;
        const PHONY = 1 << 12;
        const PRECIOUS = 1 << 13;
        const SILENT = 1 << 14;
        const USE = 1 << 15;
        const USEBEFORE = 1 << 16;
        /// Its script stays on this machine.
        const NOEXPORT = 1 << 17;
        /// Its result is never cached.
        const NOCACHE = 1 << 18;

        /// `.BEGIN`, `.END`, `.ERROR`, `.INTERRUPT`, `.STALE`, `.DEFAULT` and their like.
        const SPECIAL = 1 << 27;
        /// Holds the commands of a suffix rule or a `%` rule.
        const TRANSFORM = 1 << 28;
        /// Named `archive(member)`; see [`crate::archive_member`].
        const MEMBER = 1 << 29;
        /// The name holds `$` or a wildcard; see [`crate::Makefile::expand_sources`].
        const UNEXPANDED = 1 << 30;
        /// First named in `.depend` or by `.dinclude`, where a missing source is only stale.
        const FROM_DEPEND = 1 << 31;
    }
}

impl Attributes {
    /// What the parser notes of one node. No makefile can give these, and no other node inherits them.
    pub const NOTED: Attributes = Self::SPECIAL
        .union(Self::TRANSFORM)
        .union(Self::MEMBER)
        .union(Self::UNEXPANDED)
        .union(Self::FROM_DEPEND);

    /// Those that keep a job from a worker or from the cache.
    pub const GUARDS: Attributes = Self::NOEXPORT.union(Self::NOCACHE);

    /// The attribute that a special source stands for.
    pub(crate) fn of_source(name: &[u8]) -> Option<Attributes> {
        match name.strip_prefix(b".")? {
            b"RECURSIVE" => Some(Self::MAKE),
            name => Self::from_name(str::from_utf8(name).ok()?).filter(|&named| !Self::NOTED.contains(named)),
        }
    }
}
