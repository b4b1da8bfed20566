//! The live view, which owns the terminal until it ends.

use std::io::{self, Write, stdout};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use crossterm::style::{Attribute, Print, SetAttribute};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};
use frcache_operator::{Status, plain};

use super::Args;
use super::frame::{Frame, Line, Order};
use crate::context::{Context, interrupted};
use crate::table::within;

const KEYS: &str = "q quit   sort by: c charge  r reads  d delayed  m misses  n name";

/// How soon a signal is noticed, and how soon the first rates are shown.
const TICK: Duration = Duration::from_millis(200);

/// The terminal in raw mode. Dropping it puts the terminal back.
struct Screen;

impl Screen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        execute!(stdout(), EnterAlternateScreen, cursor::Hide)?;
        Ok(screen)
    }

    fn draw(&self, frame: &Frame, order: Order, footer: &str) -> io::Result<()> {
        let (columns, rows) = terminal::size()?;
        let (width, height) = (usize::from(columns), usize::from(rows.saturating_sub(1)));
        let mut lines = frame.lines(order, width, height);
        lines.resize_with(height, || Line::plain(""));
        lines.push(Line::plain(footer));

        let mut page = Vec::new();
        for (row, line) in (0..).zip(lines) {
            let mut text = line.text;
            queue!(page, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            if line.is_title {
                text += &" ".repeat(width);
                queue!(page, SetAttribute(Attribute::Reverse))?;
            }
            let text: String = within(text.chars(), width).collect();
            queue!(page, Print(text), SetAttribute(Attribute::Reset))?;
        }
        stdout().write_all(&page)?;
        stdout().flush()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // A terminal that has hung up needs no restoring.
        let _ = execute!(stdout(), cursor::Show, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

pub fn run(context: &Context, args: &Args) -> Result<()> {
    // Connecting each time lets the view outlive a restart of the daemon.
    let fetch = || -> Result<Status> { Ok(context.operator()?.status()?) };
    let mut earlier = fetch()?;
    let mut frame = Frame::between(&Status::default(), &earlier);
    let (mut order, mut footer) = (args.sort, KEYS.to_owned());
    let stop = interrupted()?;
    let screen = Screen::enter()?;
    let mut due = Instant::now() + TICK;
    screen.draw(&frame, order, &footer)?;
    while !stop.load(Ordering::Relaxed) {
        if event::poll(due.saturating_duration_since(Instant::now()).min(TICK))? {
            match event::read()? {
                Event::Key(key) if quits(key) => break,
                Event::Key(key) => order = sorts(key).unwrap_or(order),
                _ => {}
            }
        } else if Instant::now() < due {
            continue;
        }
        if Instant::now() >= due {
            match fetch() {
                Ok(status) => {
                    frame = Frame::between(&earlier, &status);
                    (earlier, footer) = (status, KEYS.to_owned());
                }
                Err(error) => footer = plain(&format!("Not current: {error}")),
            }
            due = Instant::now() + args.interval;
        }
        screen.draw(&frame, order, &footer)?;
    }
    Ok(())
}

fn quits(key: KeyEvent) -> bool {
    match key.code {
        KeyCode::Char('c' | 'd') => key.modifiers.contains(KeyModifiers::CONTROL),
        code => matches!(code, KeyCode::Char('q' | 'Q') | KeyCode::Esc),
    }
}

fn sorts(key: KeyEvent) -> Option<Order> {
    match key.code.as_char()? {
        'c' => Some(Order::Charge),
        'r' => Some(Order::Reads),
        'd' => Some(Order::Delayed),
        'm' => Some(Order::Misses),
        'n' => Some(Order::Name),
        _ => None,
    }
}
