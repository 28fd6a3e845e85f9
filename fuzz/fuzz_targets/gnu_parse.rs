//! Reads any bytes as a GNU makefile, then expands every source and recipe as a build would, and prints it as `-p` does.
#![no_main]

use ferry_fuzz::gnu::Make;
use ferry_makefile::Fatal;
use ferry_makefile::gnu::{DeferredSources, Kind, PatternSources, command_lines};

fn exercise(mut make: Make) -> Result<(), Fatal> {
    make.evaluator().database();
    for node in make.makefile.graph.ids().take(50) {
        let name = make.makefile.graph.name(node).to_vec();
        let scope = make.scope(&name)?;
        for source in make.definitions.rules[node].sources.clone() {
            if source.kind.contains(Kind::DEFERRED) {
                make.evaluator().expand_source(source, &scope)?;
            }
        }
        make.evaluator().environment(&scope)?;
        let shell = make.evaluator().shell(&scope)?;
        for command in make.makefile.graph[node].commands.clone() {
            for line in command_lines(&make.evaluator().expand_command(&command, &scope)?) {
                shell.arguments(line, false, false);
            }
        }
    }
    let scope = make.scope(b"d/t.o")?;
    for rule in make.definitions.rules.patterns.clone().iter().take(50) {
        if let PatternSources::Deferred(text) = &rule.sources {
            let mut sources = DeferredSources::new(text, b"d/");
            while make.evaluator().expand_next(&mut sources, &scope)?.is_some() {}
        }
    }
    make.evaluator().default_goal().map(drop)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // The input's length chooses a flag, so that any makefile can seed the corpus.
    let flag: &[u8] = [&b"-R"[..], b"-R", b"-eR", b"--warn-undefined-variables"][input.len() % 4];
    let _ = Make::read(&[b"-r", flag], input).map(exercise);
});
