//! Files that `.SCCS_GET` fetches from `SCCS/s.NAME`, here or under `PROJECTDIR`.

use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use ferry_makefile::{Makefile, NodeId};
use foldhash::HashMap;

use crate::{path, split_directory};

pub(super) struct Sccs {
    pub rule: NodeId,
    /// Empty, or a directory with its slash.
    project: Vec<u8>,
    /// For each directory that was thought of, its `SCCS` directory.
    homes: HashMap<Vec<u8>, Option<Vec<u8>>>,
}

impl Sccs {
    pub fn new(makefile: &Makefile) -> Option<Sccs> {
        let rule =
            makefile.graph.find(b".SCCS_GET").filter(|&rule| !makefile.graph[rule].commands.is_empty())?;
        Some(Sccs { rule, project: project_directory(), homes: HashMap::default() })
    }

    /// The `SCCS` directory that would hold `name`, if it exists.
    pub fn home_beside(&mut self, name: &[u8]) -> Option<&[u8]> {
        let directory = split_directory(name).0;
        if !self.homes.contains_key(directory) {
            let project = if directory.starts_with(b"/") { &[] } else { self.project.as_slice() };
            let home = [project, directory, b"SCCS/"].concat();
            self.homes.insert(directory.to_vec(), path(&home).is_dir().then_some(home));
        }
        self.homes[directory].as_deref()
    }

    /// The SCCS file that holds `name`, if there is one.
    pub fn history_of(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        let history = [self.home_beside(name)?, b"s.", split_directory(name).1].concat();
        path(&history).is_file().then_some(history)
    }
}

/// `PROJECTDIR` is an absolute name, a user whose home has `src` or `source`, or else a relative name.
fn project_directory() -> Vec<u8> {
    let given = std::env::var_os("PROJECTDIR").unwrap_or_default().into_vec();
    if given.is_empty() {
        return given;
    }
    let of_user = crate::local::system::home_of(&given).and_then(|home| {
        let choices = [b"/src".as_bytes(), b"/source"].map(|name| [&home, name].concat());
        choices.into_iter().find(|choice| path(choice).is_dir())
    });
    [of_user.unwrap_or(given), b"/".to_vec()].concat()
}
