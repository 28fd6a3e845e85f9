//! A table by clean path. `Path` hashes and compares one component at a time, which costs as much as the
//! `stat` that the table is there to save; clean paths are equal only if their bytes are.

use std::borrow::Borrow;
use std::ffi::OsStr;
use std::hash::{Hash, Hasher};
use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;

struct Key(Arc<Path>);

impl Borrow<OsStr> for Key {
    fn borrow(&self) -> &OsStr {
        self.0.as_os_str()
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.as_os_str().hash(state);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_os_str() == other.0.as_os_str()
    }
}

impl Eq for Key {}

pub struct ByPath<T>(HashMap<Key, T>);

impl<T> Default for ByPath<T> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<T> ByPath<T> {
    pub fn get(&self, path: &Path) -> Option<&T> {
        self.0.get(path.as_os_str())
    }

    pub fn get_or_insert(&mut self, path: Arc<Path>, value: T) -> &mut T {
        self.0.entry(Key(path)).or_insert(value)
    }

    pub fn insert(&mut self, path: Arc<Path>, value: T) -> Option<T> {
        self.0.insert(Key(path), value)
    }
}
