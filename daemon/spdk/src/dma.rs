//! Memory that a PCIe controller can reach.

use std::ops::Range;
use std::ptr;
use std::sync::{Arc, PoisonError, Weak};

use crate::api::{Api, Opaque};
use crate::transport_id::Address;
use crate::{Controller, Error, bail};

/// The unit of mapping. SPDK 26.05 takes smaller pages too, but then fails to unmap them without
/// saying so, and later transfers to those addresses reach the old pages.
const HUGE_PAGE: usize = 2 << 20;
const NOT_MAPPED: u64 = u64::MAX;

/// Page-aligned memory from SPDK's own heap.
pub struct DmaBuffer {
    free: unsafe extern "C" fn(Opaque),
    address: usize,
}

impl DmaBuffer {
    /// Allocates `len` bytes.
    pub fn new(controller: &Controller, len: usize) -> Result<Self, Error> {
        let api = &controller.link.api;
        // SAFETY: there is a controller, so DPDK is running.
        let address = unsafe { (api.spdk_dma_malloc)(len, 4096, ptr::null_mut()) } as usize;
        if address == 0 {
            bail!("SPDK is out of memory; reserve more huge pages, or run fewer workers");
        }
        Ok(Self {
            free: api.spdk_dma_free,
            address,
        })
    }

    /// Its first byte.
    pub fn start(&self) -> *mut u8 {
        self.address as *mut u8
    }
}

impl Drop for DmaBuffer {
    fn drop(&mut self) {
        // SAFETY: it came from `spdk_dma_malloc`, and DPDK is never stopped.
        unsafe { (self.free)(self.address as Opaque) }
    }
}

/// The caller's own memory, pinned and mapped in the IOMMU until this is dropped.
pub struct Mapping {
    api: Api,
    range: Range<usize>,
}

impl Mapping {
    /// Maps the whole huge pages within `memory`, or shares the mapping that they have.
    ///
    /// Gives `None` without an IOMMU: nothing would pin the pages, and the kernel could move one
    /// from under a transfer.
    ///
    /// # Safety
    ///
    /// The memory must stay mapped, and backed by the same pages, while the mapping lives.
    pub unsafe fn new(controller: &Controller, memory: Range<usize>) -> Option<Arc<Self>> {
        let api = controller.link.api;
        let range = memory.start.next_multiple_of(HUGE_PAGE)..memory.end / HUGE_PAGE * HUGE_PAGE;
        let wanted = matches!(controller.id.address, Address::Pcie(_)) && !controller.id.bounce;
        // SAFETY: it only reads a flag.
        if !wanted || range.is_empty() || !unsafe { api.spdk_iommu_is_enabled?() } {
            return None;
        }
        let mut mappings = controller
            .mappings
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        mappings.retain(|mapping| mapping.strong_count() > 0);
        let mut others = mappings.iter().filter_map(Weak::upgrade);
        if let Some(same) = others.find(|other| other.range == range) {
            return Some(same);
        }
        // SAFETY: it only looks the address up.
        let translate = |page| unsafe { (api.spdk_vtophys)(page as Opaque, ptr::null_mut()) };
        let pages = || range.clone().step_by(HUGE_PAGE);
        // A translation that is there already may lead to other pages.
        if pages().any(|page| translate(page) != NOT_MAPPED) {
            return None;
        }
        // SAFETY: the caller keeps the memory in place.
        if unsafe { (api.spdk_mem_register)(range.start as Opaque, range.len()) } != 0 {
            return None;
        }
        let mapping = Arc::new(Self {
            api,
            range: range.clone(),
        });
        // Registering succeeds even where mapping does not. An address that translates to itself
        // was mapped by the IOMMU.
        pages().all(|page| translate(page) == page as u64).then(|| {
            mappings.push(Arc::downgrade(&mapping));
            mapping
        })
    }

    /// Whether all of `memory` is mapped.
    pub fn covers(&self, memory: &Range<usize>) -> bool {
        self.range.start <= memory.start && memory.end <= self.range.end
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: exactly this range was registered.
        unsafe { (self.api.spdk_mem_unregister)(self.range.start as Opaque, self.range.len()) };
    }
}
