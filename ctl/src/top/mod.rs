//! `top`: the status again and again, as rates.

mod frame;
mod screen;

use std::io::{IsTerminal, stdin, stdout};
use std::time::Duration;

use anyhow::Result;
use frcache_operator::plain_json;

use self::frame::{Frame, Order};
use crate::context::{Context, print};
use crate::figures::parse_duration;

#[derive(clap::Args)]
pub struct Args {
    /// The time between updates
    #[arg(short = 'd', long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    interval: Duration,
    /// Print so many updates one after another, and stop
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,
    /// Which tenants come first
    #[arg(
        long,
        value_name = "COLUMN",
        default_value = "charge",
        ignore_case = true
    )]
    sort: Order,
}

pub fn run(context: &Context, args: &Args) -> Result<()> {
    if stdin().is_terminal() && stdout().is_terminal() && !context.json && args.count.is_none() {
        return screen::run(context, args);
    }
    let operator = context.operator()?;
    let mut earlier = operator.status()?;
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        std::thread::sleep(args.interval);
        let status = operator.status()?;
        let frame = Frame::between(&earlier, &status);
        if context.json {
            print(&(plain_json(&serde_json::to_string(&frame)?) + "\n"))?;
        } else {
            let lines = frame.lines(args.sort, usize::MAX, usize::MAX);
            let lines: Vec<String> = lines.into_iter().map(|line| line.text + "\n").collect();
            print(&(lines.concat() + "\n"))?;
        }
        earlier = status;
    }
    Ok(())
}
