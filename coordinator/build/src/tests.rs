//! The executor's side of a build, against a fake that runs each "remote" job when it is asked for news.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{PipeReader, PipeWriter, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Mutex;

use ferry_exec::Ticket;
use ferry_exec::{self as executor, Event, Executor, Exit, Layout, Travel};
use ferry_makefile::{Environment, Makefile, Origin, System};
use ferry_report::{Records, Report};

use crate::{Ending, Options, Resources, run};

#[derive(Default)]
struct Log {
    layouts: Vec<Layout>,
    jobs: Vec<executor::Job>,
    most_open: usize,
    /// Submitted, or handed back and not yet finished.
    open: usize,
}

struct Fake {
    log: Rc<RefCell<Log>>,
    queue: VecDeque<(Ticket, executor::Job)>,
    events: Vec<Event>,
    /// Always readable.
    wake: (PipeReader, PipeWriter),
}

const TRAVEL: Travel =
    Travel { attempts: 2, bytes_sent: 30, bytes_received: 40, run_micros: 50, ran_ahead: false, wasted: 0 };

impl Executor for Fake {
    fn guess(&mut self, _: Ticket, guess: ferry_exec::Guess) {
        panic!("a real make has guessed {:?}", guess.job.target);
    }

    fn announce(&mut self, layout: &Layout) {
        self.log.borrow_mut().layouts.push(layout.clone());
    }

    fn submit(&mut self, ticket: Ticket, job: executor::Job) {
        let log = &mut *self.log.borrow_mut();
        log.jobs.push(job.clone());
        log.open += 1;
        log.most_open = log.most_open.max(log.open);
        self.queue.push_back((ticket, job));
    }

    fn finished_here(&mut self, _: Ticket) {
        self.log.borrow_mut().open -= 1;
    }

    fn withdraw_queued(&mut self) {
        self.log.borrow_mut().open -= self.queue.len();
        self.events.extend(self.queue.drain(..).map(|(ticket, _)| Event::Withdrawn(ticket)));
    }

    fn wake_fd(&self) -> BorrowedFd<'_> {
        self.wake.0.as_fd()
    }

    fn take_events(&mut self, events: &mut Vec<Event>) {
        events.append(&mut self.events);
        let Some((ticket, job)) = self.queue.pop_front() else { return };
        let comes_back = job.labels.iter().any(|label| label == "bounce").then(|| "bounced".to_owned());
        if let Some(reason) = job.stays_home.or(comes_back) {
            let env = vec![("HANDED".into(), "back".into())];
            return events.push(Event::RunHere { ticket, reason, env, travel: TRAVEL });
        }
        self.log.borrow_mut().open -= 1;
        if job.labels.iter().any(|label| label == "nobody") {
            return events.push(Event::Failed { ticket, message: "no worker takes it".to_owned() });
        }
        let mut process = std::process::Command::new(&job.argv[0]);
        let output =
            process.args(&job.argv[1..]).env_clear().envs(job.env).current_dir(job.dir).output().unwrap();
        let exit = Exit::Code(output.status.code().unwrap());
        events.extend([
            Event::Started(ticket),
            Event::Finished {
                ticket,
                exit,
                from: ferry_exec::Ran::Remote { worker: "far".to_owned() },
                travel: TRAVEL,
            },
        ]);
    }

    fn close(&mut self) -> ferry_exec::Closing {
        Default::default()
    }
}

struct Outcome {
    directory: tempfile::TempDir,
    ending: Ending,
    log: Log,
    report: Vec<serde_json::Value>,
}

impl Outcome {
    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }
}

/// Builds a makefile in which `$D` is a fresh directory, with an executor that has room for three jobs.
fn build(text: &str, jobs: Option<usize>) -> Outcome {
    // A process has one set of signal handlers.
    static ONE_BUILD: Mutex<()> = Mutex::new(());
    let _turn = ONE_BUILD.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
    let directory = tempfile::tempdir().unwrap();
    let root = directory.path().as_os_str().as_bytes();
    let environment = Environment::from([(b"PATH".to_vec(), b"/usr/bin:/bin".to_vec())]);
    let mut makefile = Makefile::new(std::rc::Rc::new(System), Default::default(), root, environment);
    makefile.set(b"D", root, Origin::Makefile);
    ferry_makefile::Reader::new(&mut makefile, &mut ())
        .read(b"Makefile", text.into())
        .and_then(|()| makefile.finish_reading())
        .unwrap();

    let log = Rc::new(RefCell::new(Log::default()));
    let mut wake = std::io::pipe().unwrap();
    wake.1.write_all(b"!").unwrap();
    let fake = Fake { log: Rc::clone(&log), queue: VecDeque::new(), events: vec![Event::Capacity(3)], wake };
    let report = directory.path().join("report");
    let mut resources = Resources {
        executor: Some(Box::new(fake)),
        records: Records { report: Report::open(&report, true).ok(), ..Records::default() },
        ..Resources::new("ferry")
    };
    let options = Options { start: root.to_vec(), jobs, silent: true, ..Options::default() };
    let goals = makefile.goals();
    let ending = run(&mut makefile, &goals, &options, &mut resources);
    let report = std::fs::read_to_string(report).unwrap().lines().map(|line| line.parse().unwrap()).collect();
    let log = log.take();
    assert_eq!(log.open, 0, "the executor is still owed the end of a job");
    Outcome { directory, ending, log, report }
}

#[test]
fn a_job_describes_its_whole_script() {
    let text = ".WORKER_LABELS = any\n.WORKER_LABELS.$D/out = big gpu\nA = 1\n.export A\n\
                $D/out: $D/sub/in phony\n\tx=$$A\n\t-false\n\techo $$x > $@\n\
                $D/sub/in:\n\tmkdir ${@:H}; touch $@\nphony: .PHONY\n";
    let outcome = build(text, Some(4));
    assert_eq!((outcome.ending, outcome.read("out").as_str()), (Ending::Status(0), "1\n"));
    let [first, second] = &outcome.log.jobs[..] else { panic!("{:?}", outcome.log.jobs) };
    assert_eq!(
        (&first.labels, &second.labels),
        (&vec!["any".to_owned()], &vec!["big".to_owned(), "gpu".to_owned()])
    );
    assert_eq!((&second.file, &second.sources), (&Some(outcome.path("out")), &vec![outcome.path("sub/in")]));
    assert!(second.join_stderr && second.dir == outcome.directory.path());
    let [layout] = &outcome.log.layouts[..] else { panic!("{:?}", outcome.log.layouts) };
    assert_eq!(layout.sources, [outcome.path("sub")]);
    let line = &outcome.report[1];
    assert!(line["ran"] == "remote" && line["worker"] == "far" && line["reason"].is_null(), "{line}");
    assert!(line["attempts"] == 2 && line["bytes_sent"] == 30 && line["bytes_received"] == 40, "{line}");
}

#[test]
fn a_job_names_the_descriptors_that_a_child_would_inherit() {
    let (inherited, private) = std::io::pipe().unwrap();
    rustix::io::fcntl_setfd(&inherited, rustix::io::FdFlags::empty()).unwrap();
    let outcome = build("all:\n\t:\n", Some(2));
    let named = |fd: BorrowedFd<'_>| outcome.log.jobs[0].descriptors.contains(&fd.as_raw_fd().unsigned_abs());
    assert!(named(inherited.as_fd()) && !named(private.as_fd()));
    assert!(!named(rustix::stdio::stdin()), "under -j a job's input is empty");
}

#[test]
fn jobs_that_may_not_leave_are_submitted_with_a_reason() {
    let text = "MAKE = :\nall: a b c d e\n.BEGIN:\n\t:\na: .MAKE\n\t:\nb:\n\t+:\nc:\n\t${MAKE}\n.NOEXPORT: d\nd:\n\t:\n\
                .WORKER_LABELS.e = bounce\ne:\n\techo $$HANDED > $D/e\n";
    let outcome = build(text, Some(1));
    let reasons: Vec<_> = outcome.report.iter().map(|line| line["reason"].as_str().unwrap()).collect();
    assert_eq!(
        reasons,
        ["special target", "marked .MAKE", "has a + line", "runs ${MAKE}", "named by .NOEXPORT", "bounced"]
    );
    assert_eq!((outcome.read("e").as_str(), &outcome.report[5]["attempts"]), ("back\n", &3.into()));
}

#[test]
fn no_more_jobs_are_out_than_both_limits_allow() {
    let names: String = (1..=80).map(|number| format!(" {number}")).collect();
    let text = &format!("all:{names}\n{}:\n\t:\n", names.trim());
    // The executor holds its own limit, and is shown more jobs unless they may make each other's sources.
    assert_eq!(build(text, Some(usize::MAX)).log.most_open, 3 + executor::READY_AHEAD);
    assert_eq!(build(&format!(".PHONY:{names}\n{text}"), Some(usize::MAX)).log.most_open, 3);
    assert_eq!(build(text, Some(2)).log.most_open, 2);
    assert_eq!(build(&format!(".NOTPARALLEL:\n{text}"), Some(8)).log.most_open, 1);
}

#[test]
fn a_source_that_an_earlier_job_rewrites_is_not_judged_early() {
    // Whichever three jobs run at once, `first` has ended before a make that keeps to the limit comes to `old`.
    let text = "_ != cd $D; touch -t 200001010000 aside; touch -t 200101010000 old list; touch new\n\
                all: first 1 2 3 4 5 $D/old $D/list late\nfirst:\n\ttouch aside\n1 2 3 4 5 late:\n\t:\n\
                $D/old: $D/aside\n\techo remade > $@\n$D/list: $D/aside $D/new\n\techo ${?:T} > $@\n";
    let outcome = build(text, Some(usize::MAX));
    assert_eq!([outcome.read("old"), outcome.read("list")], ["remade\n", "aside new\n"]);
    assert_eq!(outcome.log.most_open, 7, "the jobs that are due either way go ahead");
}

#[test]
fn looking_at_a_script_early_assigns_nothing() {
    let text = "_ != cd $D; touch -t 200001010000 out; touch in\nall: 1 2 3 $D/out\n1 2 3:\n\t:\n\
                $D/out: $D/in\n\techo ${KEPT:Uunset} ${:Uset:_=KEPT} > $@\n";
    assert_eq!(build(text, Some(usize::MAX)).read("out"), "unset set\n");
}

#[test]
fn a_failure_withdraws_the_jobs_that_have_not_started() {
    let outcome =
        build("all: first bad late\nfirst:\n\t:\nbad:\n\texit 3\nlate:\n\ttouch $D/late\n", Some(4));
    assert_eq!((outcome.ending, outcome.log.jobs.len(), outcome.report.len()), (Ending::Status(2), 3, 2));
    assert!(!outcome.path("late").exists() && outcome.report[1]["status"] == 3);
    assert_eq!(build(".WORKER_LABELS = nobody\nall:\n\t:\n", Some(4)).ending, Ending::Status(2));
}

#[test]
fn a_serial_job_gives_each_line_its_own_shell() {
    let outcome =
        build("all:\n\tx='a b'\n\t-exit 1\n\techo \"[$$x]\" > out\n\texit 5\n\ttouch unreached\n", None);
    assert_eq!((outcome.read("out").as_str(), &outcome.report[0]["status"]), ("[]\n", &5.into()));
    assert!(!outcome.log.jobs[0].join_stderr && !outcome.path("unreached").exists());
}

#[test]
fn a_long_script_travels_in_pieces_and_a_huge_one_stays() {
    for (words, ran) in [(60_000, "remote"), (400_000, "local")] {
        let outcome = build(&format!("all:\n\techo $$# ${{:U:range={words}}} | wc -w > $D/out\n"), Some(2));
        assert_eq!(
            (outcome.read("out").trim(), &outcome.report[0]["ran"]),
            (&*(words + 1).to_string(), &ran.into())
        );
    }
}

#[test]
fn files_are_looked_at_again_after_a_remote_job() {
    let text = ".SUFFIXES: .p .q\nall: first .WAIT $D/x.q\nfirst:\n\ttouch x.p\n.p.q:\n\tcp $< $@\n";
    assert!(build(text, Some(2)).path("x.q").exists());
}
