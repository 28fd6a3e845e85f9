//! The loader's cache. A job depends on what it says of the libraries that the job's programs looked for.

use std::collections::BTreeSet;

use bstr::ByteSlice;
use ferry_model::{Aspects, base_name};

use crate::entry::{Dependency, Depth, Libraries};
use crate::loader_cache::LOADER_CACHE;
use crate::scan::Marks;
use crate::{Blobs, Dependence, Run, Scanner};

/// Narrows the dependency on the loader's cache, if only the loader can have read that. A library that it looked for
/// was found or missed under its own name.
pub(crate) fn narrow(
    dependencies: &mut [Dependency],
    run: Run<'_>,
    dependence: &Dependence<'_>,
    scanner: &Scanner,
    blobs: &impl Blobs,
) -> Option<()> {
    let lists_it = |it: &Dependency| it.depth() == Depth::Listing && it.path == b"/etc";
    let links_to_it = |it: &Dependency| it.depth() == Depth::Link && it.value.ends_with(b"ld.so.cache");
    if dependence.own_marks.contains(Marks::LOADER_CACHE)
        || dependencies.iter().any(|it| lists_it(it) || links_to_it(it))
    {
        return None;
    }
    let names = dependencies.iter().map(|it| base_name(&it.path)).filter(|name| name.contains_str(".so"));
    let names = Vec::from_iter(names.map(<[u8]>::to_vec).collect::<BTreeSet<_>>());
    let snapshot = run.reads.opened().find(|it| ferry_model::bytes_of(&it.path) == LOADER_CACHE)?;
    let digest = scanner.libraries(&snapshot.state.digest()?, || blobs.input(snapshot))?.digest_for(&names);
    let plain = Aspects::MODE | Aspects::SIZE | Aspects::CONTENT;
    let dependency =
        dependencies.iter_mut().find(|it| it.path == LOADER_CACHE && plain.contains(it.aspects()))?;
    dependency.libraries = Some(Libraries { names, digest: digest.to_vec() }.into());
    Some(())
}
