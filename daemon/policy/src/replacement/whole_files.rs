//! LIFE and LFU-F (Ananthanarayanan et al., "PACMan", NSDI 2012), for jobs that gain only if all of
//! a file is cached. Both go on taking from a file that is already incomplete before they break
//! another: LIFE from the largest, and LFU-F from the least read.

use super::Policy;
use super::heap::Heap;
use super::history::History;
use crate::index::Map;
use crate::nodes::{List, NodeId, Nodes};
use crate::{BlockKey, FileId};

pub(crate) type Life = WholeFiles<true>;
pub(crate) type LfuF = WholeFiles<false>;

/// How many files can be coming in at once, without each being taken from for the others.
const LOADING: usize = 4;
/// A file is stale once the tenant has read this many times its room without reading the file.
const STALE_AFTER: u64 = 32;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    #[default]
    Stale,
    Incomplete,
    Whole,
    /// On its way to being whole.
    Loading,
}

/// The least goes first. The last part is when the file came in, so that ties are stable.
type Rank = (Class, u64, u64);

struct File {
    id: FileId,
    holdings: List,
    held: u32,
    blocks: u64,
    /// Blocks read, in this stay and those that the history recalls.
    reads: u32,
    came: u64,
    last_read: u64,
}

pub(crate) struct WholeFiles<const BY_SIZE: bool> {
    /// A holding's `score` is its file's place here.
    files: Vec<File>,
    vacant: Vec<u32>,
    places: Map<FileId, u32>,
    ranks: Heap<Rank>,
    /// The files that most recently gained a block, and have lost none since.
    loading: [Option<u32>; LOADING],
    history: History,
    /// Goes round the files, looking for stale ones.
    hand: usize,
    clock: u64,
    len: u32,
    share: u32,
}

impl<const BY_SIZE: bool> WholeFiles<BY_SIZE> {
    pub fn new(_nodes: &mut Nodes) -> Self {
        Self {
            files: Vec::new(),
            vacant: Vec::new(),
            places: Map::default(),
            ranks: Heap::default(),
            loading: [None; LOADING],
            history: History::default(),
            hand: 0,
            clock: 0,
            len: 0,
            share: 0,
        }
    }

    fn room(&self) -> u64 {
        u64::from(self.len.max(self.share))
    }

    fn rerank(&mut self, place: u32) {
        let file = &self.files[place as usize];
        let can_finish = file.blocks <= self.room() && self.loading.contains(&Some(place));
        let class = if self.clock - file.last_read > STALE_AFTER * self.room().max(16) {
            Class::Stale
        } else if u64::from(file.held) >= file.blocks {
            Class::Whole
        } else if can_finish {
            Class::Loading
        } else {
            Class::Incomplete
        };
        let worth = if BY_SIZE {
            !file.blocks
        } else {
            u64::from(file.reads).div_ceil(file.blocks)
        };
        self.ranks.set(place, (class, worth, file.came));
    }

    fn read(&mut self, place: u32) {
        self.clock += 1;
        let file = &mut self.files[place as usize];
        (file.reads, file.last_read) = (file.reads.saturating_add(1), self.clock);
        self.rerank(place);
    }

    fn open(&mut self, nodes: &mut Nodes, id: FileId) -> u32 {
        let reads = self.history.take(BlockKey::new(id, 0)).unwrap_or(0);
        let (came, reused) = (self.clock, self.vacant.pop());
        let holdings = reused.map_or_else(
            || nodes.new_list(),
            |place| self.files[place as usize].holdings,
        );
        let file = File {
            id,
            holdings,
            held: 0,
            blocks: 1,
            reads,
            came,
            last_read: came,
        };
        let place = reused.unwrap_or(self.files.len() as u32);
        match self.files.get_mut(place as usize) {
            Some(old) => *old = file,
            None => self.files.push(file),
        }
        self.places.insert(id, place);
        place
    }
}

impl<const BY_SIZE: bool> Policy for WholeFiles<BY_SIZE> {
    fn insert(&mut self, nodes: &mut Nodes, id: NodeId) {
        let key = nodes[id].key;
        let known = self.places.get(&key.file()).copied();
        let place = known.unwrap_or_else(|| self.open(nodes, key.file()));
        let file = &mut self.files[place as usize];
        let told = nodes.file_blocks.get(&key.file());
        file.blocks = told.map_or(file.blocks.max(key.block() + 1), |&blocks| blocks.max(1));
        file.held += 1;
        self.len += 1;
        nodes[id].score = place;
        nodes.push(file.holdings, id);
        if !self.loading.contains(&Some(place)) {
            self.loading.rotate_left(1);
            if let Some(stalled) = self.loading[LOADING - 1].replace(place) {
                self.rerank(stalled);
            }
        }
        self.read(place);

        self.hand = (self.hand + 1) % self.files.len();
        if self.files[self.hand].held > 0 {
            self.rerank(self.hand as u32);
        }
    }

    fn hit(&mut self, nodes: &mut Nodes, id: NodeId) {
        let place = nodes[id].score;
        nodes.move_to(self.files[place as usize].holdings, id);
        self.read(place);
    }

    fn remove(&mut self, nodes: &mut Nodes, id: NodeId, _pushed_out: bool) {
        let place = nodes[id].score;
        nodes.unlink(id);
        self.len -= 1;
        self.loading = self
            .loading
            .map(|loading| loading.filter(|&other| other != place));
        let file = &mut self.files[place as usize];
        file.held -= 1;
        if file.held > 0 {
            return self.rerank(place);
        }
        let (id, reads) = (file.id, file.reads);
        self.places.remove(&id);
        self.ranks.remove(place);
        self.vacant.push(place);
        if !BY_SIZE {
            self.history.fit(self.files.len() * 4);
            self.history.put(BlockKey::new(id, 0), reads, |reads| reads);
        }
    }

    fn victim(&mut self, nodes: &mut Nodes) -> Option<NodeId> {
        let (_, place) = self.ranks.least()?;
        nodes.oldest(self.files[place as usize].holdings)
    }

    fn wants(&self, nodes: &Nodes, key: BlockKey) -> bool {
        let Some(((Class::Whole | Class::Loading, ..), place)) = self.ranks.least() else {
            return true;
        };
        // A whole file is not broken for one that cannot be whole.
        let blocks = nodes.file_blocks.get(&key.file()).copied().unwrap_or(0);
        let victim = &self.files[place as usize];
        blocks <= self.room() || self.clock - victim.last_read > STALE_AFTER * self.room().max(16)
    }

    fn passed(&mut self, _nodes: &mut Nodes, _key: BlockKey) {
        self.clock += 1;
    }

    fn set_share(&mut self, blocks: u32) {
        self.share = blocks;
    }

    fn lists(&self) -> Vec<List> {
        self.files.iter().map(|file| file.holdings).collect()
    }
}
