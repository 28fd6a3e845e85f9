//! An input root, in the API's canonical form: equal trees have equal digests.

use std::collections::BTreeMap;

use crate::{Blob, Digest, api};

#[derive(Clone)]
enum Node {
    File { blob: Blob, executable: bool },
    Directory(Directory),
}

/// One map holds files and directories, so names are unique, and in the order of their bytes.
#[derive(Clone, Default)]
pub struct Directory(BTreeMap<String, Node>);

impl Directory {
    /// `path` is relative, with single slashes. It replaces whatever is in its way.
    pub fn add(&mut self, path: &str, blob: Blob, executable: bool) {
        let Some((name, rest)) = path.split_once('/') else {
            self.0.insert(path.to_owned(), Node::File { blob, executable });
            return;
        };
        if let Some(Node::Directory(inner)) = self.0.get_mut(name) {
            return inner.add(rest, blob, executable);
        }
        let mut inner = Self::default();
        inner.add(rest, blob, executable);
        self.0.insert(name.to_owned(), Node::Directory(inner));
    }

    /// Appends every file and directory of the tree to `blobs`, and gives the root's digest.
    pub(crate) fn seal(self, blobs: &mut Vec<Blob>) -> Digest {
        let mut message = api::Directory::default();
        for (name, node) in self.0 {
            match node {
                Node::File { blob, executable } => {
                    let digest = Some(blob.digest.into());
                    message.files.push(api::FileNode { name, digest, is_executable: executable });
                    blobs.push(blob);
                }
                Node::Directory(inner) => {
                    let digest = Some(inner.seal(blobs).into());
                    message.directories.push(api::DirectoryNode { name, digest });
                }
            }
        }
        blobs.push_mut(Blob::message(&message)).digest
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    #[test]
    fn a_tree_is_sorted_whatever_order_it_was_made_in() {
        let seal = |paths: &[&'static str]| {
            let (mut root, mut blobs) = (Directory::default(), Vec::new());
            paths.iter().for_each(|path| root.add(path, Blob::bytes(*path), false));
            (root.seal(&mut blobs), blobs)
        };
        let mut paths = ["b", "é", "d/x", "B", "c/e/f", "a", "d/w", "a"];
        let (digest, blobs) = seal(&paths);
        let bytes = blobs.last().unwrap().reader().unwrap().piece(u64::MAX).unwrap();
        let root = api::Directory::decode(&*bytes).unwrap();
        assert_eq!(Vec::from_iter(root.files.iter().map(|file| &file.name)), ["B", "a", "b", "é"]);
        assert_eq!(Vec::from_iter(root.directories.iter().map(|dir| &dir.name)), ["c", "d"]);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20 {
            random.shuffle(&mut paths);
            assert_eq!(seal(&paths).0, digest);
        }
    }
}
