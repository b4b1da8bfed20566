//! The preload library against the bare kernel.

use std::fs;
use std::process::Command;

use super::stage::{Stage, output};

#[test]
fn random_calls_of_every_family_give_what_they_give_on_the_bare_kernel() {
    let stage = Stage::new("1M");
    let program = stage.compile("tests/programs/random_calls.c", vec![]);
    for seed in ["1", "2"] {
        let [bare, cached] = [stage.command(&program), stage.preloaded(&program)].map(|mut run| {
            let transcript = output(run.args([seed, "1500"]));
            for name in ["a", "b"] {
                fs::remove_file(stage.path(name)).unwrap();
            }
            transcript
        });
        assert_eq!(bare.lines().count(), 1500);
        assert_eq!(cached.lines().count(), 1500);
        for (bare, cached) in bare.lines().zip(cached.lines()) {
            assert_eq!(cached, bare, "with seed {seed}");
        }
    }
    let hits = stage.hits();
    assert!(hits > 5000, "only {hits} hits");
}

/// Runs habits of habits.c on the bare kernel and on frcache, where each must get `least` hits.
fn check(habits: &[&str], least: u64) {
    let stage = Stage::new("4M");
    let program = stage.compile("tests/programs/habits.c", vec!["-pthread".into()]);
    for habit in habits {
        let run = |mut command: Command| {
            let folder = tempfile::tempdir_in(stage.path("")).unwrap();
            let ended = command.arg(habit).current_dir(&folder).output().unwrap();
            let printed = String::from_utf8_lossy(&ended.stderr);
            assert!(
                ended.status.success(),
                "{command:?}: {} {printed}",
                ended.status
            );
            assert!(printed.is_empty() && ended.stdout.is_empty(), "{printed}");
        };
        run(stage.command(&program));
        stage.expect_hits(least, habit, || run(stage.preloaded(&program)));
    }
}

/// The hits that a habit gets as it makes its file, before it does anything of note.
const SETTING_UP: u64 = 32;

#[test]
fn offsets_are_shared_across_dup_fork_and_exec_even_in_a_race() {
    check(&["offsets", "racing"], SETTING_UP + 1);
}

#[test]
fn children_of_vfork_posix_spawn_and_bare_forks_leave_their_parent_right() {
    check(&["spawning", "bare_fork", "daemonising"], SETTING_UP + 1);
}

#[test]
fn a_program_may_close_or_replace_every_descriptor_and_keep_its_hits() {
    check(&["sweeping"], SETTING_UP + 8);
}

#[test]
fn signal_handlers_threads_and_cancellation_read_the_latest_bytes() {
    check(
        &["signals", "threads", "cancelling", "rotating"],
        SETTING_UP + 1,
    );
}

#[test]
fn writes_that_cannot_be_followed_are_read_back_from_the_kernel() {
    check(&["mapping", "posix_aio", "kernel_aio"], SETTING_UP / 2);
}

#[test]
fn a_file_is_cached_again_once_its_stream_is_closed() {
    check(&["streams"], SETTING_UP + 1);
}

#[test]
fn writes_that_fail_or_land_elsewhere_leave_no_wrong_bytes() {
    let habits = ["splicing", "refusals", "appending_elsewhere"];
    check(&habits, SETTING_UP / 2);
}

#[test]
fn locks_are_kept_and_taking_one_shows_the_last_holders_writes() {
    check(&["locks", "sharing_memory"], SETTING_UP / 2);
}

#[test]
fn mappings_and_fork_handlers_from_before_the_library_starts_are_heeded() {
    check(&["starting_early"], SETTING_UP / 2);
}

#[test]
fn only_files_under_the_directories_are_cached_however_they_are_named() {
    let stage = Stage::new("4M");
    for folder in ["in", "in-name-only"] {
        fs::create_dir(stage.path(folder)).unwrap();
        fs::write(stage.path(folder).join("file"), [b'x'; 8192]).unwrap();
    }
    std::os::unix::fs::symlink("in", stage.path("link")).unwrap();
    let hits_after = |script: &str| {
        let mut sh = stage.preloaded("sh");
        sh.env(
            "FRCACHE_PATHS",
            format!(":/proc:{}/", stage.path("link").display()),
        );
        assert_eq!(output(sh.args(["-c", script])), "x".repeat(16384));
        stage.hits()
    };
    let outside = "head -c 9k in-name-only/file; head -c 9k < in-name-only/file";
    assert_eq!(
        hits_after(&format!("grep -q Pid /proc/self/status && {outside}")),
        0
    );
    let inside = "head -c 9k link/file; cd in; head -c 9k < ../in/./file";
    stage.expect_hits(4, inside, || _ = hits_after(inside));
}
