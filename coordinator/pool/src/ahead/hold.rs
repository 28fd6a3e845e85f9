//! The bounds on results that wait for their turns.

/// A result of up to this size is held in memory, and a larger one in a file that stays open.
const MOST_IN_MEMORY: u64 = 256 << 10;
/// What a compile's reads and trace take.
const OVERHEAD: u64 = 64 << 10;
const MOST_MEMORY: u64 = 256 << 20;
const MOST_DISK: u64 = 1 << 30;

#[derive(Default)]
pub struct Hold {
    memory: u64,
    disk: u64,
    files: usize,
}

fn weigh(bytes: u64) -> (u64, u64, usize) {
    if bytes <= MOST_IN_MEMORY { (OVERHEAD + bytes, 0, 0) } else { (OVERHEAD, bytes.min(MOST_DISK), 1) }
}

impl Hold {
    pub fn add(&mut self, bytes: u64) {
        let (memory, disk, files) = weigh(bytes);
        *self = Self { memory: self.memory + memory, disk: self.disk + disk, files: self.files + files };
    }

    pub fn remove(&mut self, bytes: u64) {
        let (memory, disk, files) = weigh(bytes);
        *self = Self { memory: self.memory - memory, disk: self.disk - disk, files: self.files - files };
    }

    /// Whether no more guesses may start.
    pub fn is_full(&self, most_files: usize) -> bool {
        self.memory >= MOST_MEMORY || self.disk >= MOST_DISK || self.files >= most_files
    }

    /// Whether even those that were running must be thrown away.
    pub fn overflows(&self, most_files: usize) -> bool {
        self.memory > 2 * MOST_MEMORY || self.disk > 2 * MOST_DISK || self.files > most_files
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_disk_and_descriptors_each_fill_it() {
        for (bytes, most_files, count) in [(0, 9, 4096), (100 << 20, 99, 11), (1 << 20, 5, 5)] {
            let mut hold = Hold::default();
            for _ in 0..count {
                assert!(!hold.is_full(most_files));
                hold.add(bytes);
            }
            assert!(hold.is_full(most_files) && !hold.overflows(most_files));
            hold.remove(bytes);
            assert!(!hold.is_full(most_files));
        }
    }
}
