//! Allocations that take too long to work out on a worker.

/// An allocation to work out. It borrows nothing, so any thread can solve it.
pub struct Problem(());

/// A solved [`Problem`], for [`Cache::apply`](crate::Cache::apply).
pub struct Solution(());

impl Problem {
    /// Works the allocation out.
    pub fn solve(self) -> Solution {
        Solution(())
    }
}
