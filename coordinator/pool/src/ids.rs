//! The names by which the pool and the code around it speak of the same things.

/// Rises in the order of submission, over all makes. No job has the number 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct JobId(pub u64);

/// Counts the attempts of one job.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct AttemptId(pub u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MakeId(pub u64);

/// One connection to a worker. A worker that comes back has a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct WorkerId(pub u32);

impl WorkerId {
    /// Stands for the local sandbox, which is no member of the pool.
    pub const LOCAL_SANDBOX: Self = Self(u32::MAX);
}
