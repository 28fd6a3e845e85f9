//! The cache of results: a directory, and perhaps a server behind it that a team shares.

mod audience;
mod disk;
mod explain;
mod exposure;
mod ledger;
mod misses;
mod results;
mod shared;
#[cfg(all(test, target_os = "linux", target_arch = "x86_64"))]
mod tests;
mod upkeep;

pub use self::disk::Disk;
pub use self::misses::{Miss, Misses};
pub use self::results::{Cache, Hit};
pub use self::upkeep::Census;
