//! Bad clients, bad origins and hostile surroundings, each beside a client that does no wrong.

mod limits;
mod messages;
mod origins;
pub mod raw;
mod rings;
mod shares;
mod starting;
mod users;

use std::fs;
use std::path::PathBuf;

use frcache::{Client, File};
use frcache_tests::{Daemon, Scratch, eventually};

const BLOCK: usize = 4096;

/// A daemon, and a well-behaved client of it in the tenant `bystander`.
struct Scene {
    file: File,
    client: Client,
    daemon: Daemon,
    /// The bystander's file, which every user can read.
    path: PathBuf,
    bytes: Vec<u8>,
    scratch: Scratch,
}

impl Scene {
    fn new(arguments: &[&str]) -> Self {
        Self::around(Daemon::start(arguments))
    }

    fn around(daemon: Daemon) -> Self {
        let scratch = Scratch::new();
        let (path, bytes) = scratch.random_file("public", 64 * BLOCK);
        let builder = daemon.builder("bystander");
        let client = builder.direct(false).read_ahead(false).connect();
        let scene = Self {
            file: client.open(&path).unwrap(),
            client,
            daemon,
            path,
            bytes,
            scratch,
        };
        scene.assert_serves();
        scene
    }

    /// The bystander gets the right bytes, and from the daemon.
    #[track_caller]
    fn assert_serves(&self) {
        assert_served(&self.client, &self.file, &self.bytes);
    }

    /// The same for a new client with a new file, which needs a descriptor, a lane and a miss.
    #[track_caller]
    fn assert_serves_a_newcomer(&self) {
        let (path, bytes) = self.scratch.random_file("newcomer", 3 * BLOCK);
        let client = self.daemon.client("newcomer");
        assert_served(&client, &client.open(&path).unwrap(), &bytes);
        fs::remove_file(path).unwrap();
    }

    #[track_caller]
    fn assert_logged(&self, words: &str) {
        eventually(&format!("the log says `{words}`"), || {
            self.daemon.log().contains(words)
        });
    }

    /// Waits until the daemon has at most so many descriptors.
    #[track_caller]
    fn assert_descriptors_fall_to(&self, most: usize) {
        eventually("the daemon lets go of its descriptors", || {
            self.daemon.descriptors().len() <= most
        });
    }
}

/// Reads a whole file until the daemon has served that. Every try must give the right bytes.
#[track_caller]
fn assert_served(client: &Client, file: &File, bytes: &[u8]) {
    eventually("the daemon serves a read", || {
        let (before, mut buf) = (client.stats().kernel, vec![0; bytes.len()]);
        assert_eq!(file.read_at(&mut buf, 0).unwrap(), bytes.len());
        assert!(buf == bytes, "wrong bytes");
        client.stats().kernel == before
    });
}
