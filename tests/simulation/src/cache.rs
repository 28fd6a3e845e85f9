//! The cache: ferry's keys, entries and checks, over a store in memory that behaves as the cache's directory does.

use std::collections::BTreeMap;
use std::sync::Arc;

use ferry_cache::{CacheEntry, Ignored, Question, Recipe, Run, Scanner};
use ferry_model::{Changes, Digest, Trace};
use ferry_tree::{Delivery, HomeBlobs, Present, Spool, Tree};
use prost::Message;

use crate::faults::Fault;
use crate::project::TOP;
use crate::sandbox::digest_of;
use crate::world::World;

pub struct Cache {
    /// By key, the latest first. Each is filed under the digest that it had when it was stored.
    entries: BTreeMap<Digest, Vec<(Digest, Vec<u8>)>>,
    blobs: BTreeMap<Digest, Vec<u8>>,
    scanner: Arc<Scanner>,
}

pub struct Hit {
    name: Digest,
    pub entry: CacheEntry,
    pub delivery: Delivery,
}

impl Cache {
    pub fn new() -> Self {
        Self {
            entries: BTreeMap::new(),
            blobs: BTreeMap::new(),
            scanner: Arc::new(Scanner::new(Ignored::default())),
        }
    }

    pub fn question(&self, target: usize) -> Question {
        let recipe = Recipe {
            has_shell: true,
            argv: vec![format!("script{target}").into_bytes()],
            env: Vec::new(),
            dir: TOP.into(),
            project: TOP.into(),
            has_terminal: false,
            umask: 0o022,
            join_stderr: true,
            descriptors: Vec::new(),
        };
        Question::new(recipe, self.scanner.clone(), &Default::default(), "")
    }

    /// A miss says why, if the key has any entry.
    pub fn find(
        &mut self,
        question: &Question,
        tree: &Tree,
        world: &mut World<'_>,
    ) -> Result<Hit, Option<String>> {
        self.damage_entry(&question.key, world);
        let mut why = None;
        for (name, bytes) in self.entries.get(&question.key).cloned().unwrap_or_default() {
            let Some(entry) = CacheEntry::decode(&*bytes).ok().filter(|_| digest_of(&bytes) == name) else {
                self.remove(question, name);
                why.get_or_insert_with(|| "its entry is damaged".to_owned());
                continue;
            };
            let mut present = Present::new(tree, &entry);
            match entry.check(question, &mut present).map(|changes| (self.fill(&changes, world), changes)) {
                Ok((Some(data), changes)) => {
                    let trace = entry.trace.clone().map(Trace::from);
                    let delivery = Delivery {
                        worker: 0,
                        reads: present.reads,
                        changes,
                        data: data.into(),
                        trace,
                        kept: true,
                    };
                    return Ok(Hit { name, entry, delivery });
                }
                Ok((None, _)) => {
                    self.remove(question, name);
                    why.get_or_insert_with(|| "its files are gone".to_owned());
                }
                Err(difference) => _ = why.get_or_insert_with(|| difference.to_string()),
            }
        }
        Err(why)
    }

    fn damage_entry(&mut self, key: &Digest, world: &mut World<'_>) {
        let foreign = self
            .entries
            .iter()
            .filter(|(other, _)| *other != key)
            .find_map(|(_, entries)| entries.first())
            .cloned();
        let Some(entry) = self.entries.get_mut(key).and_then(|entries| entries.first_mut()) else { return };
        if world.strikes(Fault::DamagedEntry) {
            match foreign.filter(|_| world.dice.bool()) {
                Some(foreign) => *entry = foreign,
                None => entry.1.truncate(world.dice.usize(..entry.1.len())),
            }
        }
    }

    /// The commit checks the bytes against their digests.
    fn fill(&mut self, changes: &Changes, world: &mut World<'_>) -> Option<Spool> {
        let mut data = Spool::on(world.disk.shared(), None);
        for content in changes.contents() {
            let blob = self.blobs.get_mut(&content.digest)?;
            if world.strikes(Fault::DamagedBlob) {
                if world.one_in(3) {
                    self.blobs.remove(&content.digest);
                    return None;
                }
                blob[0] = blob[0].wrapping_add(1);
            }
            data.append(blob).ok()?;
        }
        Some(data)
    }

    fn remove(&mut self, question: &Question, name: Digest) {
        self.entries.entry(question.key).or_default().retain(|(other, _)| *other != name);
    }

    pub fn discard(&mut self, question: &Question, hit: &Hit) {
        for (digest, _) in hit.entry.blobs() {
            if self.blobs.get(&digest).is_some_and(|blob| digest_of(blob) != digest) {
                self.blobs.remove(&digest);
            }
        }
        self.remove(question, hit.name);
    }

    pub fn store(&mut self, question: &Question, entry: &CacheEntry, delivery: &Delivery) {
        for content in delivery.changes.contents() {
            let bytes =
                delivery.data.read(content.offset, content.size as usize).expect("it has been committed");
            self.blobs.entry(content.digest).or_insert(bytes);
        }
        let bytes = entry.encode_to_vec();
        let name = digest_of(&bytes);
        self.remove(question, name);
        self.entries.entry(question.key).or_default().insert(0, (name, bytes));
    }
}

pub fn derive(
    question: &Question,
    target: &std::path::Path,
    tree: &Tree,
    delivery: &Delivery,
) -> Option<CacheEntry> {
    let Delivery { reads, changes, trace, .. } = delivery;
    let run = Run { argv: &question.argv, reads, changes, trace: trace.as_ref()? };
    CacheEntry::derive(question, run, Some(target), Vec::new(), &HomeBlobs::new(tree, delivery))
}
