//! A cache with no data and no devices, for tests and simulation.

use crate::{
    BlockKey, Cache, Delay, FileId, FrameId, Knobs, Observer, PinError, Sharing, TenantId,
    TenantOptions,
};

/// How a read was served.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// From the cache, at once.
    Hit,
    /// From the cache, after a wait.
    Delayed(Delay),
    /// From the origin.
    Miss,
}

impl Outcome {
    /// The fraction of a miss that the read cost.
    pub fn cost(self) -> f64 {
        match self {
            Self::Hit => 0.0,
            Self::Delayed(delay) => delay.fraction(),
            Self::Miss => 1.0,
        }
    }
}

/// Takes evicted frames back, and passes every event on.
struct Recycler<'a, O>(&'a mut Vec<FrameId>, &'a mut O);

impl<O: Observer> Observer for Recycler<'_, O> {
    fn held(&mut self, tenant: TenantId, key: BlockKey, frame: FrameId) {
        self.1.held(tenant, key, frame);
    }

    fn released(&mut self, tenant: TenantId, key: BlockKey, frame: FrameId, by: Option<TenantId>) {
        self.1.released(tenant, key, frame, by);
    }

    fn evicted(
        &mut self,
        key: BlockKey,
        frame: FrameId,
        last_holder: Option<TenantId>,
        reused: bool,
    ) {
        self.0.push(frame);
        self.1.evicted(key, frame, last_holder, reused);
    }
}

/// A [`Cache`] with its own frames, whose reads finish at once and whose problems are solved inline.
pub struct Simulator {
    cache: Cache,
    free: Vec<FrameId>,
    reads: u64,
    /// The time, if the caller keeps it.
    now_ns: Option<u64>,
}

impl Simulator {
    /// How many reads pass between two rounds of background work.
    const ROUND: u64 = 256;

    /// The time that a read stands for, until [`set_time`](Self::set_time) is called.
    pub const READ_NS: u64 = 1_000_000;

    /// An empty cache of `capacity` blocks.
    pub fn new(capacity: u32, sharing: Sharing, knobs: Knobs) -> Self {
        Self {
            cache: Cache::new(capacity, capacity + 1, sharing, knobs),
            free: (0..=capacity).rev().map(FrameId).collect(),
            reads: 0,
            now_ns: None,
        }
    }

    /// The accounts.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// Adds a tenant or changes one.
    pub fn set_tenant(&mut self, t: TenantId, options: TenantOptions) {
        self.cache
            .set_tenant(t, options, &mut Recycler(&mut self.free, &mut ()));
    }

    /// Releases all that the tenant holds, and forgets it.
    pub fn remove_tenant(&mut self, t: TenantId) {
        self.cache
            .remove_tenant(t, &mut Recycler(&mut self.free, &mut ()));
    }

    /// Changes the sharing policy or its knobs.
    pub fn set_sharing(&mut self, sharing: Sharing, knobs: Knobs) {
        self.cache
            .set_sharing(sharing, knobs, &mut Recycler(&mut self.free, &mut ()));
    }

    /// Sets the time of the reads that follow, which `elastic` takes their rates from.
    pub fn set_time(&mut self, now_ns: u64) {
        self.now_ns = Some(now_ns);
    }

    /// See [`Cache::set_flash_capacity`].
    pub fn set_flash_capacity(&mut self, blocks: u32) {
        self.cache.set_flash_capacity(blocks);
    }

    /// See [`Cache::set_file_blocks`].
    pub fn set_file_blocks(&mut self, file: FileId, blocks: u64) {
        self.cache.set_file_blocks(file, blocks);
    }

    /// See [`Cache::pin`].
    pub fn pin(&mut self, t: TenantId, file: FileId) -> Result<(), PinError> {
        self.cache.pin(t, file)
    }

    /// See [`Cache::unpin`].
    pub fn unpin(&mut self, t: TenantId, file: FileId) -> bool {
        self.cache.unpin(t, file)
    }

    /// Drops a block, as a write does.
    pub fn invalidate(&mut self, key: BlockKey) {
        if let Some(frame) = self.cache.find(key) {
            self.cache.remove(frame, &mut ());
            self.free.push(frame);
        }
    }

    /// Reads a block. A tenant that was never set is added, with the default options.
    #[inline]
    pub fn read(&mut self, t: TenantId, key: BlockKey) -> Outcome {
        self.read_observed(t, key, &mut ())
    }

    /// Reads a block, and tells `obs` what that changed.
    pub fn read_observed(
        &mut self,
        t: TenantId,
        key: BlockKey,
        obs: &mut impl Observer,
    ) -> Outcome {
        let (cache, obs) = (&mut self.cache, &mut Recycler(&mut self.free, obs));
        if !cache.has_tenant(t) {
            cache.set_tenant(t, TenantOptions::default(), obs);
        }
        self.reads += 1;
        if self.reads.is_multiple_of(Self::ROUND) {
            while cache.maintain(self.now_ns.unwrap_or(self.reads * Self::READ_NS), obs) {}
            if let Some(problem) = cache.take_problem() {
                cache.apply(problem.solve(), obs);
            }
        }
        if let Some(frame) = cache.find(key) {
            let delay = cache.quote(t, frame);
            cache.read(t, frame, obs);
            return if delay.is_none() {
                Outcome::Hit
            } else {
                Outcome::Delayed(delay)
            };
        }
        let frame = obs
            .0
            .pop()
            .expect("there is one more frame than the cache can fill");
        if !cache.admit(t, key, frame, obs) {
            obs.0.push(frame);
        }
        Outcome::Miss
    }
}
