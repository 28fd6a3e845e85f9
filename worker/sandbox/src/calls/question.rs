//! Reading a stopped call as a question for the sheet, just as the code in `sys/stub.rs` would.

use super::Trap;
use crate::outcome::Stop;
use crate::shortcut::{Ask, Question};
use crate::sys::stub;

impl Trap<'_, '_> {
    /// After the call has been answered: whether the sheet can answer it from now on.
    pub fn settle(&mut self) -> Result<bool, Stop> {
        let question = self.view.root.sheet.as_ref().and_then(|_| self.question());
        question.map_or(Ok(false), |question| self.view.settle(question))
    }

    fn question(&self) -> Option<Question> {
        let [first, second, third, fourth, ..] = self.arguments;
        let (ask, address) = match u32::try_from(self.number).ok()? {
            stub::READLINK => (Ask::Link, first),
            stub::ACCESS if second as u32 <= 7 => (Ask::Access(second as u8), first),
            stub::OPENAT if third as u32 & !stub::PLAIN_OPEN == 0 => (Ask::Open, second),
            stub::FSTATAT if fourth as u32 & !stub::PLAIN_STAT == 0 => {
                (Ask::Status { follow: fourth as i32 & libc::AT_SYMLINK_NOFOLLOW == 0 }, second)
            }
            stub::FSTAT => return self.about_descriptor(first as i32),
            _ => return None,
        };
        match self.tracee.string(address, libc::PATH_MAX as usize).ok()? {
            path if path.starts_with(b"/") => Some(Question { ask, path }),
            path if path.is_empty() && self.number == stub::FSTATAT.into() => {
                self.about_descriptor(first as i32)
            }
            _ => None,
        }
    }

    /// Such a question goes on the sheet with that of the `open`, which keeps the file in its place.
    fn about_descriptor(&self, fd: i32) -> Option<Question> {
        let (device, inode) = self.tracee.descriptor_status(fd).ok()?.identity();
        let (node, _) = self.view.root.unchanged((device, inode))?;
        let question = Question { ask: Ask::Descriptor(device, inode), path: self.view.path(node).to_vec() };
        self.view.root.sheet.as_ref()?.has(&question).then_some(question)
    }
}
