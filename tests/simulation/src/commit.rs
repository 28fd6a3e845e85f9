//! A commit, with a mishap in the middle of it, and the check that it is whole or absent.
//!
//! A result that is committed must leave just what its script would, if it ran in place at that moment. So the commits
//! are a serial order of the jobs, whatever those read without declaring it.

use std::time::Duration;

use ferry_model::{Rejection, Time};
use ferry_tree::{Clock, Committer, Delivery, Occasion, Tree, recover};

use crate::disk::Mishap;
use crate::faults::Fault;
use crate::project::{Command, LOG, STATE, Sum, TOOL, log_line};
use crate::scripts::Scripts;
use crate::serial::Picture;
use crate::world::{MILLISECOND, SECOND, World};

/// A result, and what is claimed for it.
pub struct Offer<'a> {
    pub target: usize,
    pub succeeded: bool,
    /// When its make came to the job. It may have run with any compiler that was there since.
    pub since: Duration,
    pub delivery: &'a Delivery,
    pub occasion: Occasion<'a>,
}

/// A commit in which ferry was killed.
pub struct Crash {
    before: Picture,
    /// What the tree may be if the commit is finished.
    after: Vec<Picture>,
}

impl Offer<'_> {
    pub fn commit(
        &self,
        committer: &Committer,
        tree: &Tree,
        scripts: &mut Scripts,
        world: &mut World<'_>,
    ) -> Result<Result<(), Rejection>, Crash> {
        let World { disk, project, .. } = *world;
        let mut before = Picture::of(disk, project);
        let time_before = self.time_of_target(world);
        let intruder = scripts.intruder(world);
        let fault = arm(intruder, world);
        let verdict = committer.commit(tree, self.delivery, &self.occasion);
        let fault = fault.filter(|_| disk.mend());
        if let Some(fault) = fault {
            world.struck(fault);
        }
        let mut after = self.serial_results(&before, world);
        if fault == Some(Fault::Crash) {
            self.check_crashed_tree(&after, time_before, world);
            return Err(Crash { before, after });
        }
        if let Some((script, command)) = intruder.filter(|_| fault == Some(Fault::Intrusion)) {
            scripts.skip_command(script);
            for picture in after.iter_mut().chain([&mut before]) {
                picture.run_command(script, command, &mut Sum::new(script), &[]);
            }
        }
        let now = Picture::of_tidy(disk, project);
        match &verdict {
            Ok(()) => self.check_committed(&now, &after, world),
            Err(rejection) => {
                assert!(
                    now == before,
                    "a rejected result has changed the tree:{}",
                    now.differences(&before, project)
                );
                assert_eq!(
                    self.time_of_target(world),
                    time_before,
                    "a rejected result has changed its target's time"
                );
                self.check_rejection(rejection, fault, world);
            }
        }
        Ok(verdict)
    }

    fn time_of_target(&self, world: &World<'_>) -> Option<Time> {
        Some(world.disk.peek(self.occasion.target?)?.0.modified)
    }

    /// What the script leaves, with each compiler under which it ends as the result says.
    fn serial_results(&self, before: &Picture, world: &World<'_>) -> Vec<Picture> {
        let old = world
            .old_tools
            .iter()
            .filter(|(replaced, _)| *replaced >= self.since)
            .map(|(_, tool)| tool.as_slice());
        let run = |tool| {
            let mut picture = before.clone();
            let mut sum = Sum::new(self.target);
            let mut script = world.project.targets[self.target].script.iter();
            let succeeded = script.all(|&command| picture.run_command(self.target, command, &mut sum, tool));
            (succeeded == self.succeeded).then_some(picture)
        };
        before.0[TOOL].bytes().into_iter().chain(old).filter_map(run).collect()
    }

    fn check_committed(&self, now: &Picture, after: &[Picture], world: &mut World<'_>) {
        let target = self.target;
        let Some(expected) = after.first() else {
            panic!("target {target} would not end as its result says")
        };
        assert!(
            after.contains(now),
            "the result of target {target} is stale:{}",
            now.differences(expected, world.project)
        );
        for &input in world.project.targets[target].inputs.iter().filter(|_| self.succeeded) {
            let time = world.disk.peek(&world.project.paths[input]).map(|(status, _)| status.modified);
            assert!(time <= self.time_of_target(world), "target {target} is older than its source");
        }
        world.check_turn(target);
        world.outcomes[target] = Some(self.succeeded);
        world.tally.commits += 1;
    }

    fn check_rejection(&self, rejection: &Rejection, fault: Option<Fault>, world: &mut World<'_>) {
        match rejection {
            _ if fault == Some(Fault::DiskError) => {}
            Rejection::Failed(why) => {
                assert!(fault == Some(Fault::FullDisk), "a commit fails on a sound disk: {why}")
            }
            Rejection::Stale(path) => assert!(
                !self.delivery.reads.ensured_directories.contains(path),
                "a result is dropped because another job has made {} too",
                path.display()
            ),
            _ => {}
        }
        world.is_disturbed |= matches!(rejection, Rejection::Failed(_));
    }

    /// Even to a make that knows nothing of the journal, the target must not look made before all else is.
    fn check_crashed_tree(&self, after: &[Picture], time_before: Option<Time>, world: &World<'_>) {
        if self.time_of_target(world) > time_before {
            let now = Picture::of(world.disk, world.project);
            let is_now = |picture: &Picture| {
                picture.0.iter().map(|it| it.bytes()).eq(now.0.iter().map(|it| it.bytes()))
            };
            assert!(after.iter().any(is_now), "target {} looks made after half a commit", self.target);
        }
    }
}

/// Sets at most one mishap. The numbers are a little above those of the operations that it can meet in a commit.
fn arm(intruder: Option<(usize, Command)>, world: &mut World<'_>) -> Option<Fault> {
    let paths = &world.project.paths;
    let (fault, mishap, most) = match intruder {
        Some((_, Command::EnsureDirectory(dir))) if world.injects(Fault::Intrusion) => {
            (Fault::Intrusion, Mishap::MakeDirectory(paths[dir].clone()), 60)
        }
        Some((script, Command::Append)) if world.injects(Fault::Intrusion) => {
            (Fault::Intrusion, Mishap::Append(paths[LOG].clone(), log_line(script)), 60)
        }
        _ if world.injects(Fault::Crash) => (Fault::Crash, Mishap::Crash, 60),
        _ if world.injects(Fault::FullDisk) => (Fault::FullDisk, Mishap::Full, 24),
        _ if world.injects(Fault::DiskError) => (Fault::DiskError, Mishap::Error, 120),
        _ => return None,
    };
    // Most commits are short.
    let range = world.dice.u32(most / 4..=most);
    world.disk.expect(mishap, world.dice.u32(..range));
    Some(fault)
}

impl Crash {
    /// As the next make does. The dead one must have let go of its files.
    pub fn recover(self, world: &mut World<'_>) {
        let World { disk, project, .. } = *world;
        disk.sleep(10 * MILLISECOND);
        if world.injects(Fault::CrashInRecovery) {
            disk.expect(Mishap::Crash, world.dice.u32(..6));
            recover(disk, STATE.as_ref());
            if disk.mend() {
                world.struck(Fault::CrashInRecovery);
            }
        }
        disk.sleep(100 * SECOND);
        let lines = recover(disk, STATE.as_ref());
        world.note(format_args!("recovery: {lines:?}"));
        let now = Picture::of_tidy(disk, project);
        let is_whole = now == self.before || self.after.contains(&now);
        assert!(is_whole, "recovery has left half a commit:{}", now.differences(&self.before, project));
    }
}
