//! Scripts that run in place. They write a file in several steps, between which anything may happen.

use std::collections::BTreeMap;

use ferry_model::path_of;
use ferry_tree::{FileSystem, OpenFile};

use crate::faults::Fault;
use crate::project::{Command, LOG, Sum, WHOLE, log_line};
use crate::world::{Happening, MILLISECOND, SECOND, ToMake, World};

struct Script {
    next: usize,
    sum: Sum,
    /// The file that the next command is in the middle of.
    writing: Option<Box<dyn OpenFile>>,
    /// How its sub-make has exited.
    sub_make: Option<bool>,
    is_asleep: bool,
}

/// By target.
#[derive(Default)]
pub struct Scripts(BTreeMap<usize, Script>);

impl Script {
    /// Gives whether it succeeded, once it has ended.
    fn step(&mut self, number: usize, world: &mut World<'_>) -> Option<bool> {
        let World { disk, project, .. } = *world;
        let Some(&command) = project.targets[number].script.get(self.next) else { return Some(true) };
        let sound = "only commits meet a failing disk";
        match (command, self.writing.take()) {
            (Command::EnsureDirectory(dir), _) => _ = disk.make_directory(&project.paths[dir], 0o777),
            (Command::Read(file) | Command::Peek(file), _) => {
                let found = disk.peek(&project.paths[file]);
                if !self.sum.read(command, found.as_ref().map(|(_, bytes)| bytes.as_slice())) {
                    return Some(false);
                }
            }
            (Command::Write(file) | Command::Recreate(file), None) => {
                let is_new = command == Command::Recreate(file);
                if is_new {
                    _ = disk.remove_file(&project.paths[file]);
                }
                let file = disk.redirect(&project.paths[file], if is_new { 0o755 } else { 0o644 }, false);
                file.append(&self.sum.bytes()[..WHOLE / 2]).expect(sound);
                self.writing = Some(file);
            }
            (Command::Write(_) | Command::Recreate(_), Some(file)) => {
                file.append(&self.sum.bytes()[WHOLE / 2..]).expect(sound);
            }
            (Command::Symlink(file), _) => {
                _ = disk.remove_file(&project.paths[file]);
                disk.symlink(path_of(&self.sum.bytes()), &project.paths[file]).expect(sound);
            }
            (Command::Remove(file), _) => _ = disk.remove_file(&project.paths[file]),
            (Command::Append, None) => self.writing = Some(disk.redirect(&project.paths[LOG], 0o644, true)),
            (Command::Append, Some(file)) => {
                file.append(&log_line(number)).expect(sound);
                assert!(
                    file.status().expect(sound).links > 0,
                    "the line that target {number} appended is lost"
                );
            }
            (Command::StartMake(make), _) => world.after_about(3 * MILLISECOND, Happening::MakeStarts(make)),
            (Command::WaitForMake(_), _) => match self.sub_make {
                None => self.is_asleep = true,
                Some(false) => return Some(false),
                Some(true) => {}
            },
        }
        self.next += usize::from(self.writing.is_none() && !self.is_asleep);
        None
    }
}

impl Scripts {
    pub fn start(&mut self, target: usize, world: &mut World<'_>) {
        world.check_turn(target);
        let script =
            Script { next: 0, sum: Sum::new(target), writing: None, sub_make: None, is_asleep: false };
        assert!(self.0.insert(target, script).is_none(), "target {target} runs here twice at once");
        world.after_about(MILLISECOND, Happening::ScriptGoesOn(target));
    }

    pub fn is_running(&self, target: usize) -> bool {
        self.0.contains_key(&target)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn go_on(&mut self, number: usize, world: &mut World<'_>) {
        let Some(script) = self.0.get_mut(&number) else { return };
        let target = &world.project.targets[number];
        if let Some(succeeded) = script.step(number, world) {
            self.0.remove(&number);
            world.outcomes[number] = Some(succeeded);
            world.tell_make(target.makefile, ToMake::ChildEnded { target: number, succeeded });
        } else if script.writing.is_some() && world.attempts > 0 && world.strikes(Fault::WriterHeldUp) {
            world.after_about(SECOND / 2, Happening::ScriptGoesOn(number));
        } else if !script.is_asleep {
            world.after_about(target.pace, Happening::ScriptGoesOn(number));
        }
    }

    pub fn sub_make_exited(&mut self, target: usize, succeeded: bool, world: &mut World<'_>) {
        let Some(script) = self.0.get_mut(&target) else { return };
        script.sub_make = Some(succeeded);
        if std::mem::take(&mut script.is_asleep) {
            self.go_on(target, world);
        }
    }

    /// False if it was not running.
    pub fn kill(&mut self, target: usize) -> bool {
        self.0.remove(&target).is_some()
    }

    /// The scripts of a make that was killed run to their ends, unless they need a sub-make.
    pub fn outlive_their_makes(self, world: &mut World<'_>) {
        for (number, mut script) in self.0 {
            while !script.is_asleep && script.step(number, world).is_none() {}
        }
    }

    /// A script that does anything but wait for a sub-make which `is_connected`.
    pub fn busy(&self, world: &World<'_>, is_connected: impl Fn(usize) -> bool) -> Option<usize> {
        let waits = |number: usize, script: &Script| matches!(world.project.targets[number].script.get(script.next), Some(&Command::WaitForMake(make)) if is_connected(make));
        self.0.iter().find(|(number, script)| !waits(**number, script)).map(|(number, _)| *number)
    }

    /// A script whose next command may race with a commit, and that command.
    pub fn intruder(&self, world: &World<'_>) -> Option<(usize, Command)> {
        self.0.iter().filter(|(_, script)| script.writing.is_none()).find_map(|(&number, script)| {
            let command = *world.project.targets[number].script.get(script.next)?;
            matches!(command, Command::EnsureDirectory(_) | Command::Append).then_some((number, command))
        })
    }

    /// The disk has done the intruder's command for it.
    pub fn skip_command(&mut self, target: usize) {
        self.0.entry(target).and_modify(|script| script.next += 1);
    }
}
