use std::cell::Cell;

/// The work that one search may still do. A step is about what it takes to look at one tree node.
/// Counting steps and not time keeps the outcome the same on any machine.
pub struct StepBudget(Cell<Option<usize>>);

impl StepBudget {
    pub fn new(steps: usize) -> Self {
        Self(Cell::new(Some(steps)))
    }

    /// Returns false if too few steps are left, and on every later call.
    pub fn spend(&self, steps: usize) -> bool {
        self.0.update(|left| left?.checked_sub(steps));
        !self.is_spent()
    }

    pub fn is_spent(&self) -> bool {
        self.0.get().is_none()
    }
}
