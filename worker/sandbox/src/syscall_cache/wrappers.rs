//! Leading a process's wrappers of system calls by way of the cache.
//!
//! A wrapper is found when its call stops. The slot remembers those of each library, so that in later processes the
//! first to stop shows where all the others are.

use super::memory::{Context, SyscallCache};
use crate::sys::stub;
use crate::sys::tracee::Tracee;

const MOST_SITES: usize = 256;
const PAGE: u64 = 4096;

/// From a wrapper's `mov` on. It is too short to reach the next wrapper's, which may have been changed.
type Code = [u8; 24];

struct Site {
    number: u32,
    lead: &'static [u8],
    library: Vec<u8>,
    /// From the start of the library's code.
    offset: u64,
    code: Code,
}

/// One thread's progress towards answering its own calls.
#[derive(Default)]
pub enum Shortcut {
    /// It has just started a program.
    Fresh,
    Mapped {
        base: u64,
        context: Context,
        /// The addresses after the calls that have been dealt with.
        known: Vec<u64>,
    },
    /// Its code is left as it is, since another thread could be in the middle of what would be replaced. That
    /// is ruled out only from an `execve` up to the next `clone`.
    #[default]
    Closed,
}

#[derive(Default)]
pub struct Wrappers(Vec<Site>);

impl Wrappers {
    /// Diverts the wrapper of a call that has stopped, if it has the usual form, and all others of its library. `after`
    /// is the address after its `syscall` instruction.
    pub fn divert(
        &mut self,
        cache: &mut SyscallCache,
        shortcut: &mut Shortcut,
        tracee: &Tracee,
        number: u32,
        after: u64,
    ) -> Option<()> {
        let Shortcut::Mapped { base, context, known } = shortcut else { return None };
        if known.contains(&after) {
            return None;
        }
        known.push(after);
        let code_at = |address| {
            let mut code = Code::default();
            tracee.read(address, &mut code).ok().map(|()| code)
        };
        let (lead, address, code) = stub::LEADS.into_iter().find_map(|lead| {
            let usual = stub::wrapper(number, lead);
            let address = after.checked_sub(usual.len() as u64)?;
            code_at(address).filter(|code| code.starts_with(&usual)).map(|code| (lead, address, code))
        })?;
        let is_it = |site: &Site| site.code == code && site.offset % PAGE == address % PAGE;
        let found = self.0.iter().position(is_it).or_else(|| {
            let (range, library) = tracee.code().into_iter().find(|(range, _)| range.contains(&address))?;
            if self.0.len() == MOST_SITES {
                self.0.clear();
            }
            self.0.push(Site { number, lead, library, offset: address - range.start, code });
            Some(self.0.len() - 1)
        })?;
        let Site { library, offset, .. } = &self.0[found];
        let start = address.wrapping_sub(*offset);
        // Whatever the loader opens in the project makes its program another one, so the tracer must hear of it.
        let context =
            if ferry_model::base_name(library).starts_with(b"libc.so") { *context } else { Context::PLAIN };
        for site in self.0.iter().filter(|site| site.library == *library) {
            let wrapper = start.wrapping_add(site.offset);
            if (wrapper == address && site.code == code) || code_at(wrapper) == Some(site.code) {
                known.push(wrapper.wrapping_add(stub::wrapper(site.number, site.lead).len() as u64));
                let offset = wrapper.wrapping_sub(*base) as i64;
                let jump = stub::jump(cache.trampoline(site.number, site.lead, context, offset)? - offset)?;
                tracee.write(wrapper, &jump).ok()?;
            }
        }
        Some(())
    }
}
