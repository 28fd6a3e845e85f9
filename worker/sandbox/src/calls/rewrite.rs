//! A call whose paths the tracer has chosen, and how they are laid out in the job's memory.

use libc::c_long;

pub enum Argument {
    Number(u64),
    Text(Vec<u8>),
    /// A list that ends in a null pointer, as `argv` does.
    List(Vec<Argument>),
}

pub struct Rewrite {
    pub number: c_long,
    pub arguments: [Argument; 6],
    /// For `execve`: the name by which the new program is to find that it was started.
    pub runs_as: Option<Vec<u8>>,
}

impl Rewrite {
    /// The arguments, and the bytes that must be at `address` for them.
    pub fn lay_out(&self, address: u64) -> ([u64; 6], Vec<u8>) {
        let mut bytes = Vec::new();
        (self.arguments.each_ref().map(|argument| argument.lay_out(address, &mut bytes)), bytes)
    }
}

impl Argument {
    fn lay_out(&self, address: u64, bytes: &mut Vec<u8>) -> u64 {
        let own = match self {
            Self::Number(number) => return *number,
            Self::Text(text) => [text, &b"\0"[..]].concat(),
            Self::List(items) => {
                let pointers = items.iter().map(|item| item.lay_out(address, bytes)).chain([0]);
                pointers.flat_map(u64::to_ne_bytes).collect()
            }
        };
        let start = bytes.len().next_multiple_of(size_of::<u64>());
        bytes.resize(start, 0);
        bytes.extend(own);
        address + start as u64
    }
}
