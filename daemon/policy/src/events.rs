//! What the cache tells its caller.

use crate::{BlockKey, FrameId, TenantId};

/// A wait, as a fraction of what a miss would have cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Delay(f64);

impl Delay {
    /// No wait.
    pub const NONE: Self = Self(0.0);

    /// As long as a miss.
    pub const MISS: Self = Self(1.0);

    pub(crate) fn new(fraction: f64) -> Self {
        Self(fraction.clamp(0.0, 1.0))
    }

    /// From 0 to 1.
    pub fn fraction(self) -> f64 {
        self.0
    }

    /// Whether the read may go ahead at once.
    pub fn is_none(self) -> bool {
        self.0 == 0.0
    }
}

/// Hears of every change in who holds what, as it happens.
#[allow(unused_variables)]
pub trait Observer {
    /// From now on `tenant` may read `frame` without asking, unless it is
    /// [taxed](crate::Cache::taxed).
    fn held(&mut self, tenant: TenantId, key: BlockKey, frame: FrameId) {}

    /// `tenant` no longer holds `frame`. `by` is the tenant whose read forced that, if any did.
    fn released(&mut self, tenant: TenantId, key: BlockKey, frame: FrameId, by: Option<TenantId>) {}

    /// The block was pushed out, after its `released` calls, and `frame` is the caller's again.
    /// `reused` tells whether it was read again while cached.
    fn evicted(
        &mut self,
        key: BlockKey,
        frame: FrameId,
        last_holder: Option<TenantId>,
        reused: bool,
    ) {
    }
}

impl Observer for () {}
