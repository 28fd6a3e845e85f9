//! Sending a directory's small files as one input. A farm fetches and lays out each input of each action by
//! itself, and the headers around a compile are over a thousand files.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::io::Read;
use std::sync::{Arc, OnceLock};

use ferry_model::Time;
use ferry_proto::runner::Contents;
use ferry_reapi::{Blob, Digest};
use ferry_tree::Digests;
use parking_lot::Mutex;

use super::forecast::{Input, MOST_NEIGHBOUR_BYTES};

/// Fewer guesses than this go by themselves. The inputs of a link are no guesses, and the farm has each already.
const LEAST_GUESSES: usize = 8;
const MOST_HELD_BYTES: u64 = 256 << 20;

#[derive(Default)]
struct Held {
    /// By their contents. A cell for each, so that jobs which start together read the files once.
    bundles: HashMap<Vec<Digest>, Arc<OnceLock<Option<Blob>>>>,
    bytes: u64,
}

pub struct Bundles {
    /// A file that has changed since may do so again, and its whole bundle would be sent each time.
    began: Time,
    held: Mutex<Held>,
}

impl Bundles {
    pub fn new() -> Self {
        let ferry_proto::Time { seconds, nanos } = ferry_proto::Time::now();
        Self { began: Time { seconds, nanos }, held: Mutex::default() }
    }

    /// Gives the bundles, and the inputs that are in none. Reads files, and so may block.
    pub fn gather<'a>(&self, inputs: &'a [Input]) -> (Vec<Blob>, Vec<&'a Input>) {
        let mut groups = BTreeMap::<_, Vec<&Input>>::new();
        let mut bundles = Vec::new();
        let mut single = Vec::new();
        for input in inputs {
            let path = &input.snapshot.path;
            let status = &input.snapshot.state.status;
            match status.size <= MOST_NEIGHBOUR_BYTES && status.changed < self.began {
                true => {
                    groups.entry((path.parent().map(OsStr::new), path.extension())).or_default().push(input)
                }
                false => single.push(input),
            }
        }
        for mut group in groups.into_values() {
            // Files of a suffix that the job never reads may be old outputs, which this build will replace.
            let guesses = group.iter().filter(|input| input.is_guess).count();
            let pays = (LEAST_GUESSES..group.len()).contains(&guesses);
            group.sort_unstable_by_key(|input| input.digest);
            group.dedup_by_key(|input| input.digest);
            match pays.then(|| self.bundle(&group)).flatten() {
                Some(bundle) => bundles.push(bundle),
                None => single.extend(group),
            }
        }
        (bundles, single)
    }

    /// None if a file has changed.
    fn bundle(&self, group: &[&Input]) -> Option<Blob> {
        let contents = Vec::from_iter(group.iter().map(|input| input.digest));
        let mut held = self.held.lock();
        if !held.bundles.contains_key(&contents) {
            if held.bytes > MOST_HELD_BYTES {
                *held = Held::default();
            }
            held.bytes += contents.iter().map(|digest| digest.size).sum::<u64>();
        }
        let cell = held.bundles.entry(contents).or_default().clone();
        drop(held);
        cell.get_or_init(|| pack(group)).clone()
    }
}

fn pack(group: &[&Input]) -> Option<Blob> {
    let mut bytes = Contents::write(group.iter().map(|input| (input.digest.hash, input.digest.size)));
    for Input { snapshot, digest, .. } in group {
        let start = bytes.len();
        Digests::open(&snapshot.path, &snapshot.state.status)
            .ok()?
            .take(digest.size)
            .read_to_end(&mut bytes)
            .ok()?;
        if Digest::of(&bytes[start..]) != *digest {
            return None;
        }
    }
    Some(Blob::bytes(bytes))
}
