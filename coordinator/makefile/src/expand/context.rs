//! Where and how text is expanded.

use crate::Locals;
use crate::variables::Table;

#[derive(Clone, Copy)]
pub(crate) enum Scope<'a> {
    Global,
    /// A condition or the command line. Temporary variables hide globals here and do not replace them.
    Overriding,
    Target(&'a Locals),
}

#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub scope: Scope<'a>,
    /// False while text is only parsed, to find its end.
    pub evaluate: bool,
    /// An undefined variable is a failure.
    pub strict: bool,
    /// For `:=`: `$$` stays, if `.MAKE.SAVE_DOLLARS` is set.
    pub keep_dollars: bool,
    /// For `:=`: an undefined expression stays as it is written.
    pub keep_undefined: bool,
    /// A condition may well be asking whether a variable is empty.
    pub in_condition: bool,
}

impl<'a> Context<'a> {
    pub const GLOBAL: Self = Context {
        scope: Scope::Global,
        evaluate: true,
        strict: false,
        keep_dollars: false,
        keep_undefined: false,
        in_condition: false,
    };
    pub const OVERRIDING: Self = Context { scope: Scope::Overriding, ..Self::GLOBAL };
    pub const CONDITION: Self = Context { in_condition: true, ..Self::OVERRIDING };
    pub const PARSE: Self = Context { evaluate: false, ..Self::GLOBAL };

    pub fn target(locals: &'a Locals) -> Self {
        Context { scope: Scope::Target(locals), ..Self::GLOBAL }
    }

    /// The same if `wanted`, and otherwise for parsing alone.
    pub fn only_if(self, wanted: bool) -> Self {
        if wanted && self.evaluate { self } else { Context { scope: self.scope, ..Self::PARSE } }
    }

    pub fn locals(self) -> Option<&'a Locals> {
        if let Scope::Target(locals) = self.scope { Some(locals) } else { None }
    }

    /// Where the variables of `:@` are put.
    pub fn table(self) -> Table {
        match self.scope {
            Scope::Global => Table::Global,
            Scope::Overriding => Table::CommandLine,
            Scope::Target(locals) => Table::of(locals),
        }
    }
}
