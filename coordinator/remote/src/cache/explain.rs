//! Why a job's key leads nowhere: how it differs from the job that last made the same target.

use std::collections::{BTreeMap, BTreeSet};

use ferry_cache::{Digest, Question, digest_of};
use ferry_exec::Job;

use super::misses::NO_RESULT;

const MOST_OTHERS: usize = 32;
/// How many differences are named.
const MOST_CAUSES: usize = 3;

/// Values are kept as digests, since they may be secrets.
#[derive(prost::Message)]
pub struct Ingredients {
    #[prost(bytes = "vec", tag = "1")]
    script: Vec<u8>,
    #[prost(btree_map = "string, fixed64", tag = "2")]
    env: BTreeMap<String, u64>,
    #[prost(uint32, tag = "3")]
    umask: u32,
    #[prost(bool, tag = "4")]
    parallel: bool,
    /// The target's other scripts, the latest first. Under `ferryctl run` each line of a recipe is one.
    #[prost(bytes = "vec", repeated, tag = "5")]
    others: Vec<Vec<u8>>,
    /// Whether its result was filed under the portable key.
    #[prost(bool, tag = "6")]
    pub is_portable: bool,
}

/// What they are filed under.
pub fn name_of(job: &Job) -> Digest {
    digest_of([job.dir.as_os_str(), &job.target].map(|text| text.as_encoded_bytes()))
}

impl Ingredients {
    pub fn of(job: &Job, question: &Question) -> Self {
        let short = |value| digest_of([value]).first_chunk().map_or(0, |head| u64::from_le_bytes(*head));
        let env =
            question.env.iter().map(|(name, value)| (String::from_utf8_lossy(name).into(), short(value)));
        Self {
            script: digest_of(job.argv.iter().map(|word| word.as_encoded_bytes())).to_vec(),
            env: env.collect(),
            umask: job.umask,
            parallel: job.join_stderr,
            others: Vec::new(),
            is_portable: false,
        }
    }

    /// Takes the place of `last`, and remembers its scripts.
    pub fn after(mut self, last: Option<Self>) -> Self {
        let earlier = last.into_iter().flat_map(|last| [last.script].into_iter().chain(last.others));
        self.others = earlier.filter(|script| *script != self.script).take(MOST_OTHERS).collect();
        self
    }

    pub fn since(&self, last: Option<Self>, question: &Question) -> String {
        let Some(last) = last else { return NO_RESULT.to_owned() };
        let names: BTreeSet<&str> = self.env.keys().chain(last.env.keys()).map(String::as_str).collect();
        let changed = names.into_iter().filter(|name| self.env.get(*name) != last.env.get(*name));
        let changed = changed.filter(|name| !(last.is_portable && question.is_unkeyed(name.as_bytes())));
        let mut causes: Vec<String> = changed.map(|name| format!("the variable {name} differs")).collect();
        if self.parallel != last.parallel {
            causes.insert(0, "a serial make and one with -j run scripts differently".to_owned());
        } else if self.script != last.script && !last.others.contains(&self.script) {
            causes.insert(0, "its script differs".to_owned());
        }
        causes.extend((self.umask != last.umask).then(|| "the umask differs".to_owned()));
        if causes.len() > MOST_CAUSES + 1 {
            let rest = causes.split_off(MOST_CAUSES);
            causes.push(format!("so do {} more", rest.len()));
        }
        if causes.is_empty() {
            "it left no result that could be kept, or that is no longer there".to_owned()
        } else {
            causes.join(", and ")
        }
    }
}
