//! What the compilers of a slot's last jobs asked about the project, and so what the next job's will probably ask.

use foldhash::HashMap;

use super::table::Question;

/// How many jobs may go by without a question before it is no longer expected: few if only one job ever asked it, and
/// more if several did.
const PATIENCE: [u64; 2] = [2, 20];
const MOST_QUESTIONS: usize = 4000;

struct Habit {
    is_of_several: bool,
    last_job: u64,
}

#[derive(Default)]
pub struct Habits {
    jobs: u64,
    questions: HashMap<Question, Habit>,
}

impl Habits {
    /// Counts a job in, and gives what it is expected to ask.
    pub fn next_job(&mut self) -> Vec<Question> {
        self.jobs += 1;
        self.questions
            .retain(|_, habit| self.jobs - habit.last_job <= PATIENCE[usize::from(habit.is_of_several)]);
        self.questions.keys().cloned().collect()
    }

    pub fn note(&mut self, question: &Question) {
        if let Some(habit) = self.questions.get_mut(question) {
            habit.is_of_several |= std::mem::replace(&mut habit.last_job, self.jobs) != self.jobs;
        } else if self.questions.len() < MOST_QUESTIONS {
            self.questions.insert(question.clone(), Habit { is_of_several: false, last_job: self.jobs });
        }
    }
}
