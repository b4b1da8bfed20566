//! frcache as a contender.

use anyhow::{Context, Result, anyhow, ensure};
use frcache::{Batch, Client, File};

use super::driver::{Blocking, Buffer, Driver, Queue, Queued, Reaped};
use super::witness::Way;
use crate::daemon::Daemon;
use crate::scratch::{Content, DataFile};

/// The size of the reads that fill a cache.
const FILL_BYTES: u64 = 1 << 20;

/// A cache that holds `data_bytes` with a little to spare, in whole huge pages.
pub fn room_for(data_bytes: u64) -> u64 {
    (data_bytes + data_bytes / 64).next_multiple_of(2 << 20)
}

/// A client that goes one way, with one file open.
pub struct Handle {
    /// The connection.
    pub client: Client,
    /// The file.
    pub file: File,
    way: Way,
    bytes: u64,
    content: Content,
}

impl Handle {
    /// Connects to `daemon` as `tenant`, and opens `data`.
    pub fn open(daemon: &Daemon, tenant: &str, way: Way, data: &DataFile) -> Result<Self> {
        let client = daemon.connect(tenant, |client| match way {
            Way::Direct => client,
            Way::Ring => client.direct(false),
            Way::Miss => client.read_ahead(false),
        })?;
        let file = client
            .open(data.path())
            .with_context(|| format!("cannot open {}", data.path().display()))?;
        Ok(Self {
            client,
            file,
            way,
            bytes: data.bytes(),
            content: data.content(),
        })
    }

    /// Reads the whole file, and checks every byte.
    pub fn read_all(&self) -> Result<()> {
        let mut buffer = vec![0; FILL_BYTES as usize];
        for offset in (0..self.bytes).step_by(buffer.len()) {
            let read = self.file.read_at(&mut buffer, offset)?;
            ensure!(
                read as u64 == FILL_BYTES.min(self.bytes - offset),
                "a read at offset {offset} gave {read} bytes"
            );
            self.content.check(offset, &buffer[..read])?;
        }
        Ok(())
    }

    /// Blocking reads at a depth of one, and batches otherwise.
    pub fn driver(&self, read_bytes: u64, depth: usize) -> Result<Box<dyn Driver + '_>> {
        match depth {
            1 => Blocking::boxed(read_bytes, self.content, |buffer, offset| {
                self.file.read_at(buffer, offset)
            }),
            _ => Ok(Box::new(self.queued(read_bytes, depth)?)),
        }
    }

    /// A batch of `depth` reads.
    pub fn queued(&self, read_bytes: u64, depth: usize) -> Result<Queued<Batched<'_>>> {
        // Direct hits are done by the time that the first is reaped. A worker must be kept fed.
        let burst = if self.way == Way::Direct {
            depth
        } else {
            depth / 4
        };
        let queue = Batched {
            batch: self.client.batch(depth)?,
            file: &self.file,
        };
        Queued::new(queue, depth, burst, read_bytes, self.content)
    }
}

/// The library's batches, on one file.
pub struct Batched<'a> {
    batch: Batch<&'a File, Buffer>,
    file: &'a File,
}

impl Queue for Batched<'_> {
    #[inline]
    fn submit(&mut self, slot: usize, buffer: Buffer, offset: u64) -> Result<()> {
        (self.batch.submit(self.file, buffer, offset, slot as u64))
            .map_err(|_| anyhow!("the batch is full below its depth"))
    }

    #[inline]
    fn reap(&mut self, wait: bool) -> Result<Option<Reaped>> {
        let done = if wait {
            self.batch.wait()
        } else {
            self.batch.poll()
        };
        Ok(done.map(|done| (done.tag as usize, done.buf, done.result)))
    }
}
