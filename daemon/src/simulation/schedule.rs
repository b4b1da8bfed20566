//! The clock, the dice, and the choice of who runs next.

use std::cell::{Cell, RefCell, RefMut};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use fastrand::Rng;

pub(super) const MICROSECOND: u64 = 1000;
pub(super) const MILLISECOND: u64 = 1000 * MICROSECOND;
pub(super) const SECOND: u64 = 1000 * MILLISECOND;
pub(super) const NEVER: u64 = u64::MAX;

pub(super) type Task<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

pub(super) struct Schedule {
    rng: RefCell<Rng>,
    now_ns: Cell<u64>,
    /// The earliest deadline of the tasks that were found waiting.
    next_ns: Cell<u64>,
    /// Whether the task that was polled last did anything.
    moved: Cell<bool>,
}

impl Schedule {
    pub fn new(rng: Rng) -> Self {
        Self {
            rng: rng.into(),
            now_ns: Cell::new(100 * SECOND),
            next_ns: Cell::new(NEVER),
            moved: Cell::new(false),
        }
    }

    /// The time, which grows with every step and so also orders them.
    pub fn now_ns(&self) -> u64 {
        self.now_ns.get()
    }

    pub fn skip(&self, span_ns: u64) {
        self.now_ns.set(self.now_ns() + span_ns);
    }

    pub fn rng(&self) -> RefMut<'_, Rng> {
        self.rng.borrow_mut()
    }

    pub fn chance(&self, chance: f64) -> bool {
        self.rng().f64() < chance
    }

    pub fn below(&self, end: usize) -> usize {
        self.rng().usize(..end)
    }

    /// A number from 1 to `most`, with each order of magnitude as likely as the next.
    pub fn up_to(&self, most: u64) -> u64 {
        (most as f64).powf(self.rng().f64()) as u64
    }

    /// Lets others run, at least once, until `ready` or the deadline.
    pub async fn until(&self, deadline_ns: u64, mut ready: impl FnMut() -> bool) {
        let mut yielded = false;
        poll_fn(|_| {
            if !std::mem::replace(&mut yielded, true) {
                self.moved.set(true);
            } else if self.now_ns() >= deadline_ns || ready() {
                self.moved.set(true);
                return Poll::Ready(());
            }
            self.next_ns.set(self.next_ns.get().min(deadline_ns));
            Poll::Pending
        })
        .await
    }

    pub async fn sleep(&self, span_ns: u64) {
        self.until(self.now_ns() + span_ns, || false).await;
    }

    /// Runs `life`, unless `dies` says so after one of its steps.
    pub async fn mortal(&self, life: impl Future<Output = ()>, mut dies: impl FnMut() -> bool) {
        let mut life = pin!(life);
        poll_fn(|context| match life.as_mut().poll(context) {
            Poll::Pending if self.moved.get() && dies() => Poll::Ready(()),
            outcome => outcome,
        })
        .await
    }

    /// Runs the tasks in a random order until the first of them ends, and counts their steps.
    pub fn run(&self, mut tasks: Vec<Task<'_>>) -> u64 {
        let mut context = Context::from_waker(Waker::noop());
        let mut order: Vec<_> = (0..tasks.len()).collect();
        let mut steps = 0;
        loop {
            self.rng().shuffle(&mut order);
            self.next_ns.set(NEVER);
            self.moved.set(false);
            for &task in &order {
                if tasks[task].as_mut().poll(&mut context).is_ready() {
                    assert_eq!(task, 0, "only the first task ends");
                    return steps;
                }
                if self.moved.get() {
                    break;
                }
            }
            if self.moved.get() {
                steps += 1;
                self.skip(self.up_to(20 * MICROSECOND));
            } else {
                self.now_ns.set(self.next_ns.get());
            }
        }
    }
}
