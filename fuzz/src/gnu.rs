//! The GNU dialect's evaluator, in the same sealed world.

use std::io;
use std::rc::Rc;

use ferry_makefile::gnu::{Automatic, Definitions, Evaluator, Identity, Scope, World};
use ferry_makefile::{Environment, Fatal, Host, Makefile, ShellOutput};

use crate::sealed::Sealed;

impl World for Sealed {
    fn program(&self) -> &str {
        "gmake"
    }

    fn say(&self, _: &[u8]) {}

    fn complain(&self, text: &[u8]) {
        assert!(text.ends_with(b"\n"));
    }

    fn capture(&self, arguments: &[Vec<u8>], environment: &Environment) -> io::Result<ShellOutput> {
        self.run(b"", &arguments.join(&b' '), environment)
    }

    fn write(&self, _: &[u8], _: &[u8], _: bool) -> Result<(), (&'static str, io::Error)> {
        Ok(())
    }
}

pub struct Make {
    pub definitions: Definitions,
    pub makefile: Makefile,
}

impl Make {
    /// `None` if the arguments or the makefile are refused.
    pub fn read(arguments: &[&[u8]], text: &[u8]) -> Option<Make> {
        let environment = Environment::from([(b"E".to_vec(), b"e $A".to_vec())]);
        let mut make = Make {
            definitions: Definitions::new(Rc::new(Sealed), environment),
            makefile: Makefile::new(Rc::new(Sealed), Default::default(), b"/top", Environment::new()),
        };
        let words = Vec::from_iter([&b"-fMakefile"[..]].iter().chain(arguments).map(|word| word.to_vec()));
        let identity =
            Identity { command: b"gmake", level: 0, restarts: 0, host: "any", terminals: [None, None] };
        make.evaluator().take_arguments(&words, &identity).ok()?.ok()?;
        make.evaluator().read_makefiles(b"/top", &[(b"Makefile".to_vec(), text.to_vec())]).ok()?;
        Some(make)
    }

    pub fn evaluator(&mut self) -> Evaluator<'_> {
        Evaluator::new(&mut self.definitions, &mut self.makefile)
    }

    /// The variables that a recipe for `target` would see.
    pub fn scope(&mut self, target: &[u8]) -> Result<Scope, Fatal> {
        let node = self.evaluator().enter(target);
        let mut scope = self.evaluator().scope([node].into_iter())?;
        scope.automatic =
            Some(Automatic { target: target.to_vec(), stem: b"d/t".to_vec(), ..Automatic::default() });
        Ok(scope)
    }
}
