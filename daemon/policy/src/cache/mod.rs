//! One shard's accounts.

mod charges;
mod check;
mod control;
mod files;
mod periods;
mod reads;
mod room;
mod sweep;

pub use files::PinError;
use periods::Periods;
use sweep::Sweep;

use crate::blocks::Blocks;
use crate::nodes::List;
use crate::ranking::Ranking;
use crate::tenant::{Tenants, in_blocks};
use crate::{BlockKey, Curve, FrameId, Knobs, Sharing, TenantId};

/// How room is made. Several sharing policies have the same rule, and differ in shares or delays.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rule {
    /// When the cache is full, the tenant furthest above its share releases.
    Furthest,
    /// No tenant holds more blocks than its share.
    Alone,
    /// No tenant is charged more than its share, and blocks outlive their holders.
    Allocated,
    /// When the cache is full, the tenant whose victim has gone longest unread releases.
    Oldest,
    /// Blocks that the plan has no place for lose their holders, and go first.
    Planned,
}

impl Rule {
    fn of(sharing: Sharing) -> Self {
        match sharing {
            Sharing::FairRide | Sharing::MaxMin | Sharing::Elastic => Self::Furthest,
            Sharing::Isolated | Sharing::Opus => Self::Alone,
            Sharing::ObjectSharing => Self::Allocated,
            Sharing::Global => Self::Oldest,
        }
    }
}

/// Who holds what in one shard, who pays for it and who waits.
///
/// The caller owns the frames. It lends one with [`admit`](Self::admit), and has it back through
/// [`Observer::evicted`](crate::Observer::evicted) or by calling [`remove`](Self::remove). A tenant
/// that was never set holds nothing, and a frame with no block is ignored.
pub struct Cache {
    capacity: u32,
    sharing: Sharing,
    knobs: Knobs,
    rule: Rule,
    blocks: Blocks,
    tenants: Tenants,
    /// Who releases next.
    ranking: Ranking,
    /// Cached blocks with no holder, which are the first to go.
    orphans: List,
    /// Tenants that may be above a hard share.
    overdrawn: Vec<TenantId>,
    /// A miss gave up before it had freed a frame.
    starved: bool,
    /// The work and the releases that the call in hand has caused.
    work: u32,
    releases: u32,
    ripples: [u64; 17],
    sweep: Sweep,
    periods: Periods,
    /// Counts reads, and the changes that must be ordered among them.
    clock: u64,
    now_ns: u64,
}

impl Cache {
    /// A cache of at most `capacity` blocks, in frames numbered below `frames`.
    pub fn new(capacity: u32, frames: u32, sharing: Sharing, knobs: Knobs) -> Self {
        let mut blocks = Blocks::new(capacity, frames);
        Self {
            capacity,
            sharing,
            knobs: knobs.within_range(),
            rule: Rule::of(sharing),
            orphans: blocks.nodes.new_list(),
            blocks,
            tenants: Tenants::default(),
            ranking: Ranking::new(),
            overdrawn: Vec::with_capacity(TenantId::LIMIT),
            starved: false,
            work: 0,
            releases: 0,
            ripples: [0; 17],
            sweep: Sweep::default(),
            periods: Periods::default(),
            clock: 0,
            now_ns: 0,
        }
    }

    /// How many blocks fit.
    pub fn capacity(&self) -> u32 {
        self.capacity
    }

    /// The sharing policy in force.
    pub fn sharing(&self) -> Sharing {
        self.sharing
    }

    /// How many blocks are cached.
    pub fn len(&self) -> u32 {
        self.blocks.len()
    }

    /// Whether no block is cached.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The frame that has the block.
    #[inline]
    pub fn find(&self, key: BlockKey) -> Option<FrameId> {
        self.blocks.find(key)
    }

    /// The block that is in the frame.
    #[inline]
    pub fn key_of(&self, frame: FrameId) -> Option<BlockKey> {
        self.blocks.key_of(frame)
    }

    /// The tenants that hold the frame.
    pub fn holders(&self, frame: FrameId) -> impl Iterator<Item = TenantId> {
        self.blocks
            .holdings(frame)
            .map(|id| TenantId(self.blocks.nodes[id].tenant))
    }

    /// Whether `t` holds the frame.
    #[inline]
    pub fn holds(&self, t: TenantId, frame: FrameId) -> bool {
        self.blocks.holding(t, frame).is_some()
    }

    /// Whether `t` has been set, and not removed.
    #[inline]
    pub fn has_tenant(&self, t: TenantId) -> bool {
        self.tenants.get(t).is_some()
    }

    /// What the tenant's reads would have got alone, since it was added or
    /// [reset](Self::reset_statistics).
    pub fn curve(&self, t: TenantId) -> Option<Curve> {
        self.tenants.get(t).map(|tenant| tenant.sampler.curve())
    }

    /// How many misses and joins caused no release, one, two and so on; the last is for 16 or more.
    pub fn ripples(&self) -> &[u64] {
        &self.ripples
    }

    /// Starts the curves and the count of ripples again.
    pub fn reset_statistics(&mut self) {
        self.ripples.fill(0);
        self.tenants
            .iter_mut()
            .for_each(|(_, tenant)| tenant.sampler.reset());
    }

    /// The tenant's parts of the blocks that it holds, added up.
    pub fn charge(&self, t: TenantId) -> f64 {
        self.tenants
            .get(t)
            .map_or(0.0, |tenant| in_blocks(tenant.charge))
    }

    /// The tenant's share, in blocks.
    pub fn share(&self, t: TenantId) -> f64 {
        self.tenants
            .get(t)
            .map_or(0.0, |tenant| in_blocks(tenant.share))
    }

    /// How many blocks the tenant holds.
    pub fn held(&self, t: TenantId) -> u32 {
        self.tenants.get(t).map_or(0, |tenant| tenant.held)
    }

    /// How many of the tenant's blocks others hold too.
    pub fn shared(&self, t: TenantId) -> u32 {
        self.tenants.get(t).map_or(0, |tenant| tenant.shared)
    }
}
