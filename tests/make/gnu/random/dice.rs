//! Seeded choices. They need no `&mut`, so that one may stand within another.

use std::cell::RefCell;

use fastrand::Rng;

pub struct Dice(RefCell<Rng>);

impl Dice {
    pub fn new(seed: u64) -> Dice {
        Dice(RefCell::new(Rng::with_seed(seed)))
    }

    pub fn below(&self, count: usize) -> usize {
        self.0.borrow_mut().usize(..count)
    }

    pub fn one_in(&self, count: usize) -> bool {
        self.below(count) == 0
    }

    pub fn pick<'a>(&self, choices: &[&'a str]) -> &'a str {
        choices[self.below(choices.len())]
    }

    /// `text` one time in `count`, and else nothing.
    pub fn rarely<'a>(&self, count: usize, text: &'a str) -> &'a str {
        if self.one_in(count) { text } else { "" }
    }

    /// From one to `most` results, joined.
    pub fn several<T: AsRef<str>>(&self, most: usize, separator: &str, one: impl Fn() -> T) -> String {
        let results: Vec<String> = (0..=self.below(most)).map(|_| one().as_ref().to_owned()).collect();
        results.join(separator)
    }

    pub fn shuffle<T>(&self, items: &mut [T]) {
        self.0.borrow_mut().shuffle(items);
    }
}
