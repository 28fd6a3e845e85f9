//! Which of the files that a job used count: the `.MAKE.META.IGNORE_*` variables and the bailiwick.

use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use ferry_makefile::{Fatal, Locals, Makefile, Span, matches};

use crate::path;

pub(super) const IGNORED_BY_DEFAULT: &str = "/dev /etc /proc /sys /tmp /var/run /var/tmp";

pub(crate) struct Scope {
    ignored_by_default: Vec<Vec<u8>>,
    ignored: Vec<Vec<u8>>,
    bailiwick: Vec<Vec<u8>>,
    start: Vec<u8>,
    objects: Vec<u8>,
}

fn real(name: &[u8]) -> Vec<u8> {
    path(name).canonicalize().map_or_else(|_| name.to_vec(), |real| real.into_os_string().into_vec())
}

/// The tracers give real names, so each prefix counts in that form too.
fn prefixes<'w>(words: impl Iterator<Item = &'w [u8]>) -> Vec<Vec<u8>> {
    let both =
        |word: &[u8]| [word.to_vec(), [&real(word)[..], &b"/"[..word.ends_with(b"/").into()]].concat()];
    words.filter(|word| !word.is_empty()).flat_map(both).collect()
}

/// What follows the slash after `directory`, if `file` lies below it.
fn below<'f>(directory: &[u8], file: &'f [u8]) -> Option<&'f [u8]> {
    file.strip_prefix(directory.strip_suffix(b"/").unwrap_or(directory))?.strip_prefix(b"/")
}

impl Scope {
    pub fn new(makefile: &mut Makefile, start: &[u8]) -> Result<Scope, Fatal> {
        let listed = makefile.expand(b"${.MAKE.META.IGNORE_PATHS}")?;
        let is_default = |word: &&[u8]| IGNORED_BY_DEFAULT.split(' ').any(|it| it.as_bytes() == *word);
        let bailiwick = makefile.expand(b"${.MAKE.META.BAILIWICK}")?;
        Ok(Scope {
            ignored_by_default: prefixes(IGNORED_BY_DEFAULT.split(' ').map(str::as_bytes)),
            ignored: prefixes(listed.split(u8::is_ascii_whitespace).filter(|word| !is_default(word))),
            bailiwick: prefixes(bailiwick.split(u8::is_ascii_whitespace)),
            start: real(start),
            objects: real(makefile.paths.object_directory()),
        })
    }

    /// Whether a target needs this file that it wrote. In the object directory it does only if the bailiwick
    /// names a place there.
    pub fn guards(&self, file: &[u8]) -> bool {
        let is_object = below(&self.objects, file).is_some();
        let mut holders = self.bailiwick.iter().filter(|prefix| file.starts_with(prefix));
        holders.any(|prefix| !is_object || prefix.starts_with(&self.objects))
    }

    /// A build in `/tmp/project` is not blind to the files in `/tmp/project`.
    fn is_ignored_by_default(&self, file: &[u8]) -> bool {
        let is_ours = |top: &[u8], name: &[u8]| {
            [&self.start, &self.objects].into_iter().any(|home| {
                let first = |rest: &[u8]| rest.split_str("/").next().map(<[u8]>::to_vec);
                home == top || below(top, home).is_some_and(|home| first(home) == first(name))
            })
        };
        self.ignored_by_default.iter().any(|top| below(top, file).is_some_and(|name| !is_ours(top, name)))
            && !self.bailiwick.iter().any(|prefix| file.starts_with(prefix))
    }

    pub fn ignores(&self, file: &[u8], makefile: &mut Makefile, locals: &Locals) -> Result<bool, Fatal> {
        if self.is_ignored_by_default(file) || self.ignored.iter().any(|prefix| file.starts_with(prefix)) {
            return Ok(true);
        }
        let patterns = makefile.expand_for(b"${.MAKE.META.IGNORE_PATTERNS}", Span::default(), locals)?;
        if patterns.split(u8::is_ascii_whitespace).any(|pattern| matches(pattern, file)) {
            return Ok(true);
        }
        Ok(filter(".MAKE.META.IGNORE_FILTER", file, makefile, locals)?.trim_ascii().is_empty())
    }
}

/// `text` after the modifiers that `variable` lists, if it lists any.
pub(crate) fn filter(
    variable: &str,
    text: &[u8],
    makefile: &mut Makefile,
    locals: &Locals,
) -> Result<Vec<u8>, Fatal> {
    let modifiers = format!("${{{variable}:ts:}}");
    if makefile.expand_for(modifiers.as_bytes(), Span::default(), locals)?.is_empty() {
        return Ok(text.to_vec());
    }
    let locals = Locals { archive: Some(text.replace("$", "$$")), ..locals.clone() };
    makefile.expand_for(format!("${{.ARCHIVE:{modifiers}}}").as_bytes(), Span::default(), &locals)
}
