//! The contract's types as protobuf messages, for passing them between processes of one build of ferry.
//!
//! prost does the encoding. This file gives each type a message with the same fields, in which names are `bytes`,
//! since they need not be UTF-8. Both ends are one build, so a field's number is its place in its list.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use ferry_model::observed::{Access, How, Observed, Program};
use prost::Message;

use crate::executor::{
    Closing, EarlyRun, Event, Exit, Guess, Job, Layout, Outline, Plain, Progress, Question, Ran, Step,
    Stream, Ticket, Travel, Twin,
};

/// A type that has a protobuf message.
pub trait Codec: Sized {
    type Message: Message + Default;

    fn into_message(self) -> Self::Message;

    /// None if the message holds what the type cannot, such as no variant.
    fn from_message(message: Self::Message) -> Option<Self>;

    /// The length comes first, so that bytes which were cut short do not decode.
    fn encode(self) -> Vec<u8> {
        self.into_message().encode_length_delimited_to_vec()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        Self::from_message(Message::decode_length_delimited(bytes).ok()?)
    }
}

/// Gives a struct a message with its fields, or an enum a `oneof` with a message for each variant.
#[macro_export]
macro_rules! message {
    (@fields $name:ident $($field:ident: $of:ty),*) => {
        #[derive(prost::Message)]
        #[prost(skip_debug)]
        pub struct $name {
            $(#[prost(message, required)] $field: <$of as $crate::Codec>::Message,)*
        }
    };
    (struct $type:ident { $($field:ident: $of:ty),* $(,)? }) => {const _: () = {
        $crate::message!(@fields Fields $($field: $of),*);

        impl $crate::Codec for $type {
            type Message = Fields;

            fn into_message(self) -> Fields {
                Fields { $($field: self.$field.into_message()),* }
            }

            fn from_message(message: Fields) -> Option<Self> {
                Some(Self { $($field: <$of>::from_message(message.$field)?),* })
            }
        }
    };};
    (enum $type:ident {$(
        $tag:literal $variant:ident $(($($item:ident: $item_of:ty),*))? $({ $($field:ident: $of:ty),* })?
    ),* $(,)?}) => {const _: () = {
        $($crate::message!(@fields $variant $($($item: $item_of),*)? $($($field: $of),*)?);)*

        #[derive(prost::Oneof)]
        #[prost(skip_debug)]
        pub enum Variant {
            $(#[prost(message, tag($tag))] $variant($variant),)*
        }

        #[derive(prost::Message)]
        #[prost(skip_debug)]
        pub struct OneOf(#[prost(oneof(Variant), tags($($tag),*))] Option<Variant>);

        impl $crate::Codec for $type {
            type Message = OneOf;

            fn into_message(self) -> OneOf {
                OneOf(Some(match self {$(
                    Self::$variant $(($($item),*))? $({ $($field),* })? => Variant::$variant($variant {
                        $($($item: $item.into_message()),*)? $($($field: $field.into_message()),*)?
                    }),
                )*}))
            }

            fn from_message(message: OneOf) -> Option<Self> {
                Some(match message.0? {$(
                    Variant::$variant($variant { $($($item),*)? $($($field),*)? }) => Self::$variant
                        $(($(<$item_of>::from_message($item)?),*))? $({ $($field: <$of>::from_message($field)?),* })?,
                )*})
            }
        }
    };};
}

/// Gives a type the message of another: one of protobuf's wrappers, or a struct below.
macro_rules! carried_as {
    ($($type:ty: $message:ty, $into:expr, $from:expr;)*) => {$(
        impl Codec for $type {
            type Message = $message;

            fn into_message(self) -> $message {
                ($into as fn(Self) -> $message)(self)
            }

            fn from_message(message: $message) -> Option<Self> {
                ($from as fn($message) -> Option<Self>)(message)
            }
        }
    )*};
}

carried_as! {
    bool: bool, From::from, Some;
    i32: i32, From::from, Some;
    u32: u32, From::from, Some;
    u64: u64, From::from, Some;
    String: String, From::from, Some;
    Vec<u8>: Vec<u8>, From::from, Some;
    usize: u64, |number| number as u64, |number| number.try_into().ok();
    Ticket: u64, |ticket| ticket.0, |number| Some(Ticket(number));
    OsString: Vec<u8>, OsString::into_vec, |bytes| Some(OsString::from_vec(bytes));
    PathBuf: Vec<u8>, |path| path.into_os_string().into_vec(), |bytes| Some(OsString::from_vec(bytes).into());
    (OsString, OsString): Variable,
        |(name, value)| Variable(name.into_vec(), value.into_vec()),
        |Variable(name, value)| Some((OsString::from_vec(name), OsString::from_vec(value)));
    Box<Job>: Box<<Job as Codec>::Message>,
        |job| Box::new(Job::into_message(*job)),
        |job| Job::from_message(*job).map(Box::new);
    Box<Guess>: Box<<Guess as Codec>::Message>,
        |guess| Box::new(Guess::into_message(*guess)),
        |guess| Guess::from_message(*guess).map(Box::new);
}

#[derive(Message)]
pub struct Variable(#[prost(bytes)] Vec<u8>, #[prost(bytes)] Vec<u8>);

#[derive(Message)]
#[prost(skip_debug)]
pub struct Repeated<M: Message + Default>(#[prost(message, repeated)] Vec<M>);

impl<T: Codec> Codec for Vec<T> {
    type Message = Repeated<T::Message>;

    fn into_message(self) -> Self::Message {
        Repeated(self.into_iter().map(T::into_message).collect())
    }

    fn from_message(message: Self::Message) -> Option<Self> {
        message.0.into_iter().map(T::from_message).collect()
    }
}

#[derive(Message)]
#[prost(skip_debug)]
pub struct Optional<M: Message + Default>(#[prost(message, optional)] Option<M>);

impl<T: Codec> Codec for Option<T> {
    type Message = Optional<T::Message>;

    fn into_message(self) -> Self::Message {
        Optional(self.map(T::into_message))
    }

    fn from_message(message: Self::Message) -> Option<Self> {
        message.0.map_or(Some(None), |present| T::from_message(present).map(Some))
    }
}

message!(
    struct Job {
        target: OsString,
        file: Option<PathBuf>,
        dir: PathBuf,
        argv: Vec<OsString>,
        plain: Option<Plain>,
        env: Vec<(OsString, OsString)>,
        umask: u32,
        join_stderr: bool,
        descriptors: Vec<u32>,
        sources: Vec<PathBuf>,
        labels: Vec<String>,
        stays_home: Option<String>,
        uncached: bool,
        twin: Option<Twin>,
        wants_accesses: bool,
        follows_command: bool,
        is_new: bool,
        has_terminal: bool,
    }
);
message!(
    struct Guess {
        job: Job,
        after: Vec<Ticket>,
        barrier: Option<Ticket>,
        runs_make: bool,
        file: Option<PathBuf>,
        directories: Vec<PathBuf>,
    }
);
message!(
    struct EarlyRun {
        target: OsString,
        dir: PathBuf,
        worker: Option<String>,
        start: u64,
        end: u64,
        waste: Option<String>,
    }
);
message!(
    struct Plain {
        words: Vec<OsString>,
        echo: Vec<u8>,
    }
);
message!(
    struct Twin {
        argv: Vec<OsString>,
        echo: Vec<u8>,
        notes_failures: bool,
    }
);
message!(
    struct Layout {
        start: PathBuf,
        objects: PathBuf,
        search: Vec<PathBuf>,
        sources: Vec<PathBuf>,
    }
);
message!(
    struct Outline {
        dir: PathBuf,
        steps: Vec<Step>,
        goals: Vec<usize>,
        is_serial: bool,
        has_order_only: bool,
    }
);
message!(
    struct Step {
        name: OsString,
        file: Option<PathBuf>,
        has_script: bool,
        is_always_made: bool,
        makefile: PathBuf,
        line: u32,
        sources: Vec<Option<usize>>,
        predecessors: Vec<usize>,
        job: Option<Ticket>,
    }
);
message!(
    struct Closing {
        summary: Option<String>,
        failed: bool,
        early_runs: Vec<EarlyRun>,
        advice: Option<String>,
    }
);
message!(
    struct Travel {
        attempts: u32,
        bytes_sent: u64,
        bytes_received: u64,
        run_micros: u64,
        ran_ahead: bool,
        wasted: u32,
    }
);
message!(
    struct Progress {
        done: usize,
        total: usize,
        here: usize,
        away: Option<usize>,
        hits: Option<usize>,
    }
);
message!(
    struct Access {
        path: PathBuf,
        how: How,
    }
);
message!(
    struct Program {
        path: PathBuf,
        arguments: Vec<OsString>,
        directory: PathBuf,
    }
);
message!(
    struct Observed {
        accesses: Vec<Access>,
        programs: Vec<Program>,
        terminal_output: Vec<u8>,
        gap: Option<String>,
    }
);
message!(enum How { 1 Missed, 2 Found, 3 Listed, 4 Read, 5 Written, 6 Removed });
message!(enum Ran { 1 Local { reason: String }, 2 Remote { worker: String }, 3 Cache { worker: Option<String> } });
message!(enum Stream { 1 Stdout, 2 Stderr });
message!(enum Exit { 1 Code(code: i32), 2 Signal(signal: i32) });
message!(enum Question { 1 Progress, 2 Loan });
message!(enum Event {
    1 Capacity(jobs: usize),
    2 Started(ticket: Ticket),
    3 RunHere { ticket: Ticket, reason: String, env: Vec<(OsString, OsString)>, travel: Travel },
    4 Output { ticket: Ticket, stream: Stream, bytes: Vec<u8> },
    5 Accessed { ticket: Ticket, accesses: Vec<Access> },
    6 Finished { ticket: Ticket, exit: Exit, from: Ran, travel: Travel },
    7 Guessed(ticket: Ticket),
    8 Withdrawn(ticket: Ticket),
    9 Failed { ticket: Ticket, message: String },
    10 Progress(progress: crate::executor::Progress),
    11 Lent { jobs: usize, env: Vec<(OsString, OsString)> },
    12 Notice(line: String),
});
