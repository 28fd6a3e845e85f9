//! A model of the scout: it goes through the makefiles one target at a time, and says what it expects of each.

use std::collections::BTreeSet;

use ferry_exec::Ticket;
use ferry_pool::{JobId, MakeId};

use crate::faults::Fault;
use crate::make::is_out_of_date;
use crate::world::World;

/// Above the numbers of the real makes.
pub const FIRST_MAKE: u64 = 1000;

pub enum Word {
    Joins {
        make: MakeId,
        parent: Option<JobId>,
        makefile: usize,
    },
    Guesses {
        make: MakeId,
        target: usize,
        after: Vec<Ticket>,
        barrier: Option<Ticket>,
        is_right: bool,
    },
    /// With the recursive job that ends with it.
    Closes {
        make: MakeId,
        parent: Option<JobId>,
    },
}

struct Make {
    id: MakeId,
    parent: Option<JobId>,
    makefile: usize,
    /// How many of its targets it has been through. None before it has joined.
    done: Option<usize>,
    last: Option<Ticket>,
}

pub struct Scout {
    pub number: u64,
    makes: Vec<Make>,
    started: u64,
    guessed: BTreeSet<usize>,
}

pub fn ticket_of(target: usize) -> Ticket {
    Ticket(target as u64)
}

impl Scout {
    pub fn new(number: u64) -> Self {
        let mut scout = Self { number, makes: Vec::new(), started: 0, guessed: BTreeSet::new() };
        scout.descend(JobId(0), 0);
        scout
    }

    pub fn descend(&mut self, parent: JobId, makefile: usize) {
        self.started += 1;
        let id = MakeId(FIRST_MAKE * self.number + self.started);
        self.makes.push(Make { id, parent: Some(parent), makefile, done: None, last: None });
    }

    /// The real build has been through the make that has just joined.
    pub fn pass(&mut self) {
        if let Some(make) = self.makes.last_mut() {
            make.done = Some(usize::MAX);
        }
    }

    pub fn open_makes(&self) -> impl Iterator<Item = MakeId> {
        self.makes.iter().filter(|make| make.done.is_some()).map(|make| make.id)
    }

    /// None at its end.
    pub fn next(&mut self, world: &mut World<'_>) -> Option<Word> {
        let make = self.makes.last_mut()?;
        let Some(done) = &mut make.done else {
            make.done = Some(0);
            return Some(Word::Joins { make: make.id, parent: make.parent, makefile: make.makefile });
        };
        let makefile = &world.project.makefiles[make.makefile];
        while let Some(&target) = makefile.targets.get(*done) {
            *done += 1;
            let follows = &world.project.targets[target].follows;
            let after =
                Vec::from_iter(follows.iter().copied().filter(|it| self.guessed.contains(it)).map(ticket_of));
            if is_out_of_date(target, world) || !after.is_empty() || world.strikes(Fault::NeedlessGuess) {
                self.guessed.insert(target);
                let barrier = make.last.replace(ticket_of(target)).filter(|_| makefile.is_not_parallel);
                let is_right = !world.strikes(Fault::WrongGuess);
                return Some(Word::Guesses { make: make.id, target, after, barrier, is_right });
            }
        }
        self.makes.pop().map(|make| Word::Closes { make: make.id, parent: make.parent })
    }
}
