//! Scans any bytes for their dialect, reads them as a makefile, then expands every source and command as a build would.
#![no_main]

use ferry_makefile::{Environment, Fatal, Host, Locals, Reader, Scan, called_make};

/// As for the choice of a dialect.
fn scan(input: &[u8], host: &dyn Host) {
    let environment = Environment::from([(b"E".to_vec(), b"e $A".to_vec())]);
    let search = [b"d".to_vec()];
    let mut scan = Scan::new(host, &search, &environment);
    scan.argument(b"C=$E inc");
    scan.makefile(b"Makefile", input);
    drop(scan.finish());
    called_make(input);
}

fn exercise(input: &[u8]) -> Result<(), Fatal> {
    let mut makefile = ferry_fuzz::evaluator(input);
    scan(input, &*makefile.host);
    // The rules of a makefile with mistakes are worth expanding too.
    let _ = Reader::new(&mut makefile, &mut ()).read(b"Makefile", input.to_vec());
    makefile.finish_reading()?;
    makefile.goals();
    makefile.suffixes.transforms(&makefile.graph);
    for node in makefile.graph.ids().take(50) {
        let name = makefile.graph.name(node).to_vec();
        makefile.paths.find_file(&name, None, &makefile.diagnostics);
        let locals =
            Locals { node: Some(node), prefix: Some(name.clone()), target: Some(name), ..Locals::default() };
        let mut sources = makefile.graph[node].sources.clone();
        makefile.expand_sources(&mut sources, &locals)?;
        makefile.environment(Some(&locals))?;
        for command in makefile.graph[node].commands.clone() {
            makefile.expand_for(&command.text, command.at, &locals)?;
        }
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = exercise(input);
});
