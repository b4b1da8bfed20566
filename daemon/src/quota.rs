//! Limits on what one party may take of the daemon.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// A count with a limit.
#[derive(Debug)]
pub(crate) struct Quota {
    what: &'static str,
    limit: usize,
    used: AtomicUsize,
    /// The larger quota that whatever is taken here counts against too.
    whole: Option<Arc<Quota>>,
}

/// Some of a quota, given back when dropped.
#[derive(Debug)]
pub(crate) struct Ticket {
    quota: Arc<Quota>,
    amount: usize,
    of_whole: Option<Box<Ticket>>,
}

/// A limit was reached.
#[derive(Debug, thiserror::Error)]
#[error("the limit of {limit} {what} is reached")]
pub(crate) struct Exhausted {
    what: &'static str,
    limit: usize,
}

impl Quota {
    /// `what` completes "the limit of 10 ...".
    pub fn new(what: &'static str, limit: usize) -> Arc<Self> {
        Arc::new(Self {
            what,
            limit,
            used: AtomicUsize::new(0),
            whole: None,
        })
    }

    /// A quota for one of the parties that share this one.
    pub fn part(self: &Arc<Self>, what: &'static str, limit: usize) -> Arc<Self> {
        Arc::new(Self {
            what,
            limit,
            used: AtomicUsize::new(0),
            whole: Some(Arc::clone(self)),
        })
    }

    pub fn take(self: &Arc<Self>, amount: usize) -> Result<Ticket, Exhausted> {
        let add = |used| Some(used + amount).filter(|&sum| sum <= self.limit);
        match self
            .used
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, add)
        {
            Ok(_) => {
                let mut ticket = Ticket {
                    quota: Arc::clone(self),
                    amount,
                    of_whole: None,
                };
                if let Some(whole) = &self.whole {
                    ticket.of_whole = Some(Box::new(whole.take(amount)?));
                }
                Ok(ticket)
            }
            Err(_) => Err(Exhausted {
                what: self.what,
                limit: self.limit,
            }),
        }
    }

    pub fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.quota.used.fetch_sub(self.amount, Ordering::Relaxed);
    }
}
