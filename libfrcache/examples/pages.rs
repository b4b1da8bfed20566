//! A storage engine's page file in small: write pages, read one back, then read them all in a batch.
//!
//! ```text
//! cargo run --release --example pages -- FILE
//! ```

use std::error::Error;
use std::fs;
use std::os::unix::fs::FileExt;

const PAGE: usize = 4096;
const PAGES: u8 = 32;

fn offset(page: u8) -> u64 {
    u64::from(page) * PAGE as u64
}

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os().nth(1).ok_or("usage: pages NEW-FILE")?;
    let cache = frcache::Client::connect();
    if let Some(why) = cache.last_error() {
        eprintln!("going on without the cache: {why}");
    }
    let file = cache.adopt(fs::File::create_new(path)?);

    for n in 0..PAGES {
        file.write_all_at(&[n; PAGE], offset(n))?;
    }
    file.sync_data()?;

    let mut page = [0; PAGE];
    file.read_exact_at(&mut page, offset(7))?;
    println!("page 7 begins with {}", page[0]);

    let mut batch = cache.batch(PAGES.into())?;
    for n in 0..PAGES {
        batch
            .submit(&file, vec![0; PAGE], offset(n), n.into())
            .map_err(|_| "the batch is full")?;
    }
    let mut intact = 0;
    while let Some(done) = batch.wait() {
        intact += u8::from(done.result? == PAGE && done.buf == [done.tag as u8; PAGE]);
    }
    println!("{intact} of {PAGES} pages intact");

    let stats = cache.stats();
    println!(
        "{} direct, {} by ring, {} from the kernel",
        stats.direct, stats.ring, stats.kernel
    );
    Ok(())
}
