//! What a cache entry is checked against.

use std::io::Read;

use ferry_model::State;

use crate::entry::Dependency;

/// The files as they are now.
pub trait World {
    /// What is at the dependency's path, as far as [`Dependency::want`] asks. None if that cannot be told.
    fn state(&mut self, dependency: &Dependency) -> Option<State>;

    /// The bytes of a file whose dependency has been found to hold.
    fn bytes(&mut self, dependency: &Dependency) -> Option<Box<dyn Read>>;
}
