//! Hashing and comparing file names. A large makefile does both a million times, on names of 8 to 32 bytes,
//! so those lengths take four loads and no call.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;

/// Four words that together cover a name of 8 to 32 bytes.
#[inline]
fn cover(name: &[u8]) -> Option<[u64; 4]> {
    if let (Some(&head), Some(&tail)) = (name.first_chunk(), name.last_chunk()) {
        let [head, tail] = [u128::from_le_bytes(head), u128::from_le_bytes(tail)];
        return (name.len() <= 32).then_some([
            head as u64,
            (head >> 64) as u64,
            tail as u64,
            (tail >> 64) as u64,
        ]);
    }
    let [head, tail] = [u64::from_le_bytes(*name.first_chunk()?), u64::from_le_bytes(*name.last_chunk()?)];
    Some([head, tail, head, tail])
}

#[inline]
pub(crate) fn equal(left: &[u8], right: &[u8]) -> bool {
    left.len() == right.len()
        && match (cover(left), cover(right)) {
            (Some(a), Some(b)) => (a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]) == 0,
            _ => left == right,
        }
}

pub(crate) struct NameHasher {
    general: RandomState,
    keys: [u64; 4],
}

impl Default for NameHasher {
    fn default() -> NameHasher {
        let general = RandomState::default();
        NameHasher { keys: [0u64, 1, 2, 3].map(|index| general.hash_one(index)), general }
    }
}

impl NameHasher {
    #[inline]
    pub fn hash(&self, name: &[u8]) -> u64 {
        let Some(words) = cover(name) else { return self.general.hash_one(name) };
        let fold = |a: u64, b: u64| {
            let product = u128::from(a) * u128::from(b);
            product as u64 ^ (product >> 64) as u64
        };
        let keyed = |index: usize| words[index] ^ self.keys[index];
        fold(fold(keyed(0), keyed(1)) ^ name.len() as u64, fold(keyed(2), keyed(3)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_of_a_name_counts() {
        let hasher = NameHasher::default();
        for length in 0..40 {
            let name = vec![b'a'; length];
            assert!(equal(&name, &name.clone()));
            for changed in 0..length {
                let mut other = name.clone();
                other[changed] = b'b';
                assert!(
                    !equal(&name, &other) && hasher.hash(&name) != hasher.hash(&other),
                    "{changed} of {length}"
                );
            }
        }
    }
}
