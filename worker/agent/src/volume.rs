//! Keeping the store, the slots and their jobs together within `--volume-size`.
//!
//! An emptyDir has no size that a write could fail on: the kubelet counts its files now and then, and evicts the pod.
//! Jobs' writes are not traced either. So a thread watches the file system's free space, which is cheap and falls with
//! every write, and counts the slots' files whenever that fall could have filled the volume.
//!
//! Room is found first in idle slots' copies, then in the store, and last by sending the largest jobs home.

use std::cmp::Reverse;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ferry_sandbox::{Control, Gauge, Slot, Stop};
use ferry_store::Store;
use parking_lot::{Condvar, Mutex};

/// Bytes a second that jobs are assumed not to outrun. It sets how soon free space is looked at again.
const FASTEST_WRITING: f64 = 8e9;
const SHORTEST_REST: Duration = Duration::from_millis(1);
const LONGEST_REST: Duration = Duration::from_millis(50);
/// Free space hides a write while another process deletes as much, so files are also counted this often,
/// if that takes no more than a small share of the time.
const COUNT_INTERVAL: Duration = Duration::from_secs(2);
const COUNT_SHARE: u32 = 50;

/// Levels of use, in rising order.
#[derive(Clone, Copy)]
pub struct Marks {
    size: u64,
    /// A slot or a file up to this is never blamed: one for each slot still fits above `brink`.
    harmless: u64,
    /// What the slots may keep between jobs.
    slots: u64,
    /// The store gives way to stay under this.
    store: u64,
    /// Past this the largest job goes home. The rest is for what is written before that is noticed.
    pub jobs: u64,
    /// Past this there is no time to wait for that job's files to go.
    brink: u64,
}

impl Marks {
    pub fn new(size: u64, slots: u32) -> Self {
        let part = size / 16;
        let harmless = part / u64::from(slots.max(1));
        Self { size, harmless, slots: 8 * part, store: 12 * part, jobs: 14 * part, brink: 15 * part }
    }
}

pub struct Volume {
    marks: Marks,
    store: Store,
    /// What `--store-size` allows.
    store_limit: u64,
    /// Any directory on the file system.
    directory: File,
    usage: Mutex<Usage>,
    job_started: Condvar,
}

struct Usage {
    slots: Vec<Tenant>,
    /// For files that the worker itself is about to write.
    promised: u64,
    /// The last count, and the most that can have been written since.
    counted: u64,
    grown: u64,
    free: u64,
    next_count: Instant,
}

/// A slot, as the volume knows it.
struct Tenant {
    slot: Arc<Mutex<Slot>>,
    gauge: Gauge,
    bytes: u64,
    /// Whether no job has run in it since `bytes` was counted.
    is_counted: bool,
    job: Option<Control>,
}

/// Room for a file that is being written.
pub struct Promise {
    volume: Arc<Volume>,
    bytes: u64,
}

impl Volume {
    /// Starts the thread that watches it.
    pub fn watch(marks: Marks, store: Store, slots: &[Arc<Mutex<Slot>>]) -> io::Result<Arc<Self>> {
        let tenant = |slot: &Arc<Mutex<Slot>>| {
            let gauge = slot.lock().gauge()?;
            Ok(Tenant { slot: slot.clone(), gauge, bytes: 0, is_counted: false, job: None })
        };
        let slots = slots.iter().map(tenant).collect::<io::Result<_>>()?;
        let usage = Usage { slots, promised: 0, counted: 0, grown: 0, free: 0, next_count: Instant::now() };
        let volume = Arc::new(Self {
            marks,
            store_limit: store.limit(),
            directory: File::open(store.scratch_dir())?,
            store,
            usage: Mutex::new(usage),
            job_started: Condvar::new(),
        });
        volume.make_room(&mut volume.usage.lock());
        let watched = volume.clone();
        std::thread::Builder::new().name("volume".to_owned()).spawn(move || {
            loop {
                std::thread::sleep(watched.look());
            }
        })?;
        Ok(volume)
    }

    /// Has `work` run a job in the slot `index`, which `job` can stop.
    pub fn attend(&self, index: usize, slot: &mut Slot, job: Control, work: impl FnOnce(&mut Slot)) {
        let mut usage = self.usage.lock();
        let share = self.marks.slots / usage.slots.len() as u64;
        usage.slots[index].job = Some(job);
        usage.slots[index].is_counted = false;
        drop(usage);
        self.job_started.notify_one();
        work(slot);
        // The next job would be blamed for what earlier ones have left.
        if slot.copied() > share {
            slot.empty();
        }
        self.usage.lock().slots[index].job = None;
    }

    /// Finds room for a file of known size before it is written. A harmless one is just watched, like a job's writes.
    pub fn promise(self: &Arc<Self>, bytes: u64) -> Result<Option<Promise>, Stop> {
        if bytes <= self.marks.harmless {
            return Ok(None);
        }
        if bytes > self.marks.jobs {
            return Err(self.no_room());
        }
        let mut usage = self.usage.lock();
        usage.promised += bytes;
        self.note_growth(&mut usage);
        if usage.at_most() + usage.promised > self.marks.store {
            self.make_room(&mut usage);
        }
        if usage.at_most() + usage.promised > self.marks.jobs {
            usage.promised -= bytes;
            return Err(self.no_room());
        }
        Ok(Some(Promise { volume: self.clone(), bytes }))
    }

    fn no_room(&self) -> Stop {
        Stop::Home(format!("needs more room than is left of a worker's volume of {} bytes", self.marks.size))
    }

    /// Waits until a job runs, and gives the time to rest before the next look.
    fn look(&self) -> Duration {
        let mut usage = self.usage.lock();
        // A count after the last job gives the store its room back.
        self.job_started.wait_while(&mut usage, |usage| usage.slots.iter().all(|slot| slot.is_counted));
        self.note_growth(&mut usage);
        let may_be_full = usage.at_most() > self.marks.store && usage.grown > self.marks.size / 64;
        if may_be_full || Instant::now() > usage.next_count {
            self.make_room(&mut usage);
        }
        let room = self.marks.jobs.saturating_sub(usage.at_most()).max(self.marks.size / 64);
        Duration::from_secs_f64(room as f64 / FASTEST_WRITING).clamp(SHORTEST_REST, LONGEST_REST)
    }

    fn note_growth(&self, usage: &mut Usage) {
        let Ok(space) = rustix::fs::fstatvfs(&self.directory) else { return };
        let free = space.f_bfree.saturating_mul(space.f_frsize);
        usage.grown += usage.free.saturating_sub(free);
        usage.free = free;
    }

    fn make_room(&self, usage: &mut Usage) {
        let started = Instant::now();
        self.note_growth(usage);
        usage.grown = 0;
        for slot in &mut usage.slots {
            slot.count();
        }
        usage.next_count = started + COUNT_INTERVAL.max(started.elapsed() * COUNT_SHARE);
        // Stopping takes no time and deleting does, so jobs that could not fit even then are stopped first.
        self.stop_largest(usage);
        // What was written during the count must be seen before deleting hides it.
        self.note_growth(usage);
        usage.empty_idle_slots(self.marks.slots);
        let left = self.marks.store.saturating_sub(usage.in_slots() + usage.promised);
        self.store.set_limit(left.min(self.store_limit));
        usage.counted = usage.in_slots() + self.store.occupied();
        if usage.counted + usage.promised > self.marks.store {
            usage.empty_idle_slots(0);
            usage.counted = usage.in_slots() + self.store.occupied();
        }
    }

    /// Until what is left, with the blobs that are in use, would fit.
    fn stop_largest(&self, usage: &Usage) {
        let running = usage.slots.iter().filter_map(|slot| Some((slot.bytes, slot.job.as_ref()?)));
        let mut running: Vec<_> = running.collect();
        running.sort_by_key(|&(bytes, job)| (job.stopped().is_none(), Reverse(bytes)));
        let mut needed = running.iter().map(|(bytes, _)| bytes).sum::<u64>() + self.store.in_use();
        let is_urgent = needed > self.marks.brink;
        for (bytes, job) in running {
            if needed <= self.marks.jobs && !is_urgent {
                break;
            }
            if bytes > self.marks.harmless && job.stopped().is_none() {
                tracing::warn!(
                    bytes,
                    "the volume is full, so a job goes home; raise --volume-size or lower --slots"
                );
                job.stop(self.no_room());
            }
            needed -= bytes;
        }
    }
}

impl Usage {
    fn at_most(&self) -> u64 {
        self.counted + self.grown
    }

    fn in_slots(&self) -> u64 {
        self.slots.iter().map(|slot| slot.bytes).sum()
    }

    /// The largest first, until the slots and what is promised take no more than `most`.
    fn empty_idle_slots(&mut self, most: u64) {
        let mut excess = (self.in_slots() + self.promised).saturating_sub(most);
        let mut idle: Vec<_> = self.slots.iter_mut().filter(|slot| slot.job.is_none()).collect();
        idle.sort_by_key(|slot| Reverse(slot.bytes));
        for tenant in idle {
            if excess > 0
                && tenant.bytes > 0
                && let Some(mut slot) = tenant.slot.try_lock()
            {
                slot.empty();
                excess = excess.saturating_sub(std::mem::take(&mut tenant.bytes));
            }
        }
    }
}

impl Tenant {
    fn count(&mut self) {
        if self.is_counted {
            return;
        }
        self.is_counted = self.job.is_none();
        match (self.gauge.bytes(), &self.job) {
            (Ok(bytes), _) => self.bytes = bytes,
            (Err(error), Some(job)) => {
                job.stop(Stop::Home(format!("has files that a worker cannot count: {error}")));
            }
            (Err(error), None) => tracing::warn!(%error, "cannot count the files of an idle slot"),
        }
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        let mut usage = self.volume.usage.lock();
        usage.promised -= self.bytes;
        // A copy that shares its blocks takes no free space, but is counted.
        usage.grown += self.bytes;
    }
}
