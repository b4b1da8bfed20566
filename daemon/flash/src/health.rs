//! When to give a device up.

use frcache_engine::Fault;
use frcache_operator::FlashCounters;

/// Failures in a row that end the service. Reads and writes count apart, because a full device
/// still reads.
const READ_ERROR_LIMIT: u32 = 64;
const WRITE_ERROR_LIMIT: u32 = 16;
const BAD_BLOCK_LIMIT: u32 = 1024;

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("reads fail: {0}")]
    Reads(Fault),
    #[error("writes fail: {0}")]
    Writes(Fault),
    #[error("the device does not return what was written to it")]
    Garbage,
    #[error("the device has stopped answering")]
    Stalled,
}

#[derive(Default)]
pub(crate) struct Health {
    pub counters: FlashCounters,
    pub failure: Option<Failure>,
    read_errors: u32,
    write_errors: u32,
    bad_blocks: u32,
}

impl Health {
    pub fn in_service(&self) -> bool {
        self.failure.is_none()
    }

    pub fn note_read(&mut self, result: Result<(), Fault>) {
        let Err(fault) = result else {
            self.read_errors = 0;
            return;
        };
        self.counters.read_errors += 1;
        self.read_errors += 1;
        if fault == Fault::Gone || self.read_errors >= READ_ERROR_LIMIT {
            self.fail(Failure::Reads(fault));
        }
    }

    pub fn note_write(&mut self, result: Result<(), Fault>) {
        let Err(fault) = result else {
            self.write_errors = 0;
            return;
        };
        self.counters.write_errors += 1;
        self.write_errors += 1;
        if fault == Fault::Gone || self.write_errors >= WRITE_ERROR_LIMIT {
            self.fail(Failure::Writes(fault));
        }
    }

    pub fn note_good_block(&mut self) {
        self.counters.hits += 1;
        self.bad_blocks = 0;
    }

    /// A `restored` block may have been overwritten after its checkpoint, which is no fault of the
    /// device's.
    pub fn note_bad_block(&mut self, restored: bool) {
        self.counters.bad_blocks += 1;
        self.bad_blocks += u32::from(!restored);
        if self.bad_blocks >= BAD_BLOCK_LIMIT {
            self.fail(Failure::Garbage);
        }
    }

    pub fn fail(&mut self, failure: Failure) {
        self.failure.get_or_insert(failure);
    }
}
