//! A client's writes. This follows `write.rs` and `notice.rs` of the client library.

use std::rc::Rc;

use frcache_wire::fingerprint::Sighting;
use frcache_wire::request::{Op, Span};

use super::lane::{Bound, Lane, Lost};
use super::model::Edit;
use super::reads::stripes;
use super::schedule::{MILLISECOND, SECOND};
use super::world::World;

#[derive(Clone, Copy)]
struct Announced {
    bound: Bound,
    epoch: u64,
    offset: u64,
    len: u64,
}

pub(super) async fn change(
    world: &World,
    mut lane: Option<&mut Lane<'_>>,
    file: usize,
    edit: &Edit,
) {
    let writing = Rc::clone(&world.file(file).writers);
    let mut announced = None;
    if let Some(lane) = &mut lane {
        lane.link.writes.borrow_mut().push(Rc::clone(&writing));
        announced = lane.announce(file, edit).await;
    }
    if announced.is_some() && world.strikes("stopped writers", world.plan.death) {
        world.sleep(world.up_to(4) * 6 * SECOND).await;
    }
    let started_ns = world.now_ns();
    world.step().await;
    let change = world.file(file).edit(edit, world.now_ns(), false);
    world.say(format_args!(
        "change {change} of file {file}, announced: {}",
        announced.is_some()
    ));
    let mut committed = false;
    if let Some(lane) = lane {
        if let Some(announced) = announced {
            if !lane.link.has_ended() {
                world.file(file).bind(change, world.now_ns());
            }
            committed = lane.commit(file, announced, edit).await.is_ok();
        }
        let mut writes = lane.link.writes.borrow_mut();
        let own = writes.iter().position(|write| Rc::ptr_eq(write, &writing));
        if let Some(own) = own.filter(|_| !lane.abandoned) {
            writes.swap_remove(own);
        }
    }
    if committed {
        world.count("writes committed", 1);
    } else {
        give_notice(world, file, started_ns).await;
    }
    world.say(format_args!("change {change} of file {file} returns"));
    world.file(file).bind(change, world.now_ns());
}

async fn give_notice(world: &World, file: usize, mut since_ns: u64) {
    let lease = &world.writers_lease_ns;
    loop {
        world.step().await;
        if since_ns >= lease.get() {
            return;
        }
        while world.now_ns() < lease.get() {
            world.sleep(world.up_to(8) * MILLISECOND).await;
            if !world.is_stopped() {
                if let Some(state) = world.known(file) {
                    state.spoil(world.now_ns());
                }
                return world.count("notices", 1);
            }
        }
        since_ns = world.now_ns();
        world.step().await;
        world.file(file).touch(world.now_ns());
        world.count("notices given up", 1);
    }
}

/// The file and its size after a write, in a state that any later change is sure to alter.
async fn sight_after_write(world: &World, file: usize) -> Option<(Sighting, u64)> {
    if world.plan.exact_times {
        return Some(world.sight(file).await);
    }
    for _ in 0..4 {
        world.step().await;
        let marked_ns = world.file(file).mtime_ns + 1;
        world.step().await;
        world.file(file).touch(world.now_ns());
        world.file(file).mtime_ns = marked_ns;
        let after = world.sight(file).await;
        if world.file(file).mtime_ns == marked_ns {
            return Some(after);
        }
    }
    None
}

impl Lane<'_> {
    async fn announce(&mut self, file: usize, edit: &Edit) -> Option<Announced> {
        let bound = self.bind(file).await?;
        let epoch = self.term()?.epoch;
        let (sighting, size) = self.world.sight(file).await;
        let (offset, len) = match edit {
            Edit::Write(offset, bytes) => (*offset as u64, bytes.len() as u64),
            Edit::Append(bytes) => (size, bytes.len() as u64),
            Edit::SetLen(len) => (*len as u64, u64::MAX),
        };
        self.world.step().await;
        let mut first = Some((sighting, epoch));
        for shard in self.world.plan.geometry.shards_of(bound.salt, offset, len) {
            let before = first.take();
            let op = Op::Announce {
                offset,
                len,
                before,
            };
            let taken = self.ask(shard, bound.handle, op).await.ok()?;
            assert!(
                taken.is_some() || before.is_some(),
                "only the first shard may refuse"
            );
            taken?;
        }
        Some(Announced {
            bound,
            epoch,
            offset,
            len,
        })
    }

    async fn commit(&mut self, file: usize, announced: Announced, edit: &Edit) -> Result<(), Lost> {
        let Announced {
            bound,
            epoch,
            offset,
            len,
        } = announced;
        let (world, geometry) = (self.world, self.world.plan.geometry);
        let after = sight_after_write(world, file).await;
        world.step().await;
        let mut after = after.filter(|_| self.term().is_some_and(|term| term.epoch == epoch));

        let block_bytes = geometry.block_bytes() as u64;
        let round_down = |offset| offset / block_bytes * block_bytes;
        // A descriptor that is write-only or has `O_DIRECT` hands over the caller's own bytes.
        let (given, own) = match (after, edit) {
            (None, _) | (_, Edit::SetLen(_)) => (0..0, None),
            (Some((_, size)), Edit::Write(_, bytes)) if world.chance(0.3) => {
                let end = if offset + len == size {
                    size
                } else {
                    round_down(offset + len)
                };
                (offset.next_multiple_of(block_bytes)..end, Some(bytes))
            }
            _ => (
                round_down(offset)..(offset + len).next_multiple_of(block_bytes),
                None,
            ),
        };
        let (mut gives, mut commits) = (Vec::new(), Vec::new());
        for (tag, span) in stripes(geometry, given.start, given.end) {
            let bytes = match own {
                Some(bytes) => {
                    bytes[(span.offset - offset) as usize..][..span.len as usize].to_vec()
                }
                None => world
                    .file(file)
                    .pread(span.offset as usize, span.len as usize)
                    .to_vec(),
            };
            if bytes.is_empty() {
                break;
            }
            self.memory.data(tag, 0, bytes.len()).write(&bytes);
            world.step().await;
            let give = Op::Give(Span {
                len: bytes.len() as u32,
                ..span
            });
            self.post(
                geometry.shard_of(bound.salt, span.offset),
                tag,
                bound.handle,
                give,
            )
            .await;
            gives.push(tag);
        }
        for shard in geometry.shards_of(bound.salt, offset, len) {
            let (tag, after) = (self.bare_tag(), after.take());
            self.post(shard, tag, bound.handle, Op::Commit { after })
                .await;
            commits.push(tag);
        }
        for tag in gives {
            let taken = self.reply(tag).await?.is_some();
            world.count("gives taken", taken.into());
        }
        for tag in commits {
            self.reply(tag).await?;
        }
        Ok(())
    }
}
