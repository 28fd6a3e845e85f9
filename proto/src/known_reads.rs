//! Sending reads by reference. Like jobs read the same few hundred toolchain files, so a session numbers such
//! reads as they first cross it, and from then on each costs one bit.

use std::collections::HashMap;

use crate::{Read, Reads};

/// How many reads one session may number. Any further ones are sent in full each time.
const MOST_KNOWN: usize = 1 << 15;
const LONGEST_NAME: usize = 255;

/// The worker's side.
#[derive(Default)]
pub struct ReadNumbers(HashMap<Read, usize>);

impl ReadNumbers {
    /// `recurs` says which reads are worth a number. The messages must be sent in the order of these calls.
    pub fn pack(&mut self, attempt: u64, reads: Vec<Read>, recurs: impl Fn(&Read) -> bool) -> Reads {
        let mut message = Reads { attempt, ..Reads::default() };
        for read in reads {
            if let Some(&number) = self.0.get(&read) {
                message.known.resize(message.known.len().max(number / 8 + 1), 0);
                message.known[number / 8] |= 1 << (number % 8);
            } else if self.0.len() < MOST_KNOWN && read.name.len() <= LONGEST_NAME && recurs(&read) {
                self.0.insert(read.clone(), self.0.len());
                message.numbered.push(read);
            } else {
                message.reads.push(read);
            }
        }
        message
    }
}

/// The coordinator's side.
#[derive(Default)]
pub struct KnownReads(Vec<Read>);

impl KnownReads {
    /// Writes all of a message's reads out in its `reads`. Every message of the session must come through here, in
    /// order. False if it breaks the rules, after which the two sides' numbers may differ.
    pub fn unpack(&mut self, message: &mut Reads) -> bool {
        let numbered = std::mem::take(&mut message.numbered);
        let known = std::mem::take(&mut message.known);
        if self.0.len() + numbered.len() > MOST_KNOWN
            || known.len() > MOST_KNOWN / 8
            || numbered.iter().any(|read| read.name.len() > LONGEST_NAME)
        {
            return false;
        }
        self.0.extend(numbered.iter().cloned());
        message
            .reads
            .reserve(numbered.len() + known.iter().map(|byte| byte.count_ones() as usize).sum::<usize>());
        message.reads.extend(numbered);
        let mut numbers = (0..known.len() * 8).filter(|number| known[number / 8] & 1 << (number % 8) != 0);
        numbers.all(|number| self.0.get(number).map(|read| message.reads.push(read.clone())).is_some())
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    fn reads(snapshots: impl IntoIterator<Item = u64>) -> Vec<Read> {
        snapshots.into_iter().map(|snapshot| Read { fact: snapshot, how: 2, name: Vec::new() }).collect()
    }

    #[test]
    fn a_read_that_has_crossed_before_costs_a_bit_and_comes_out_the_same() {
        let (mut worker, mut coordinator) = (ReadNumbers::default(), KnownReads::default());
        let mut sizes = Vec::new();
        for snapshots in [0..400, 100..410, 0..410] {
            let mut message = worker.pack(1, reads(snapshots.clone()), |read| read.fact != 200);
            sizes.push(message.encoded_len());
            assert!(coordinator.unpack(&mut message));
            message.reads.sort_by_key(|read| read.fact);
            assert_eq!(message.reads, reads(snapshots));
        }
        assert!(sizes[0] > 2000 && sizes[2] < 70, "{sizes:?}");
    }

    #[test]
    fn a_number_that_was_never_given_is_refused() {
        let mut message = Reads { numbered: reads([7]), known: vec![0b10], ..Reads::default() };
        assert!(!KnownReads::default().unpack(&mut message));
    }
}
