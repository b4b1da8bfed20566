//! Runs the papers' experiments on the daemon's policy code, and sets each figure beside ours.
//!
//! Where a paper leaves a parameter out, the experiment's set-up says what we chose.

mod elastic;
mod facebook;
mod fairride;
mod mix;
mod object_sharing;
mod opus;
mod report;

use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::{Result, ensure};

use crate::table;
use report::{Experiment, Verdict};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Only these papers
    #[arg(value_enum, ignore_case = true, value_delimiter = ',')]
    papers: Vec<Paper>,

    /// SWIM's FB-2010 workload with input paths [default: FB-2010.tsv in $FRCACHE_TRACES, if there]
    #[arg(long, value_name = "FILE")]
    facebook: Option<PathBuf>,

    /// Draw the figures as SVG files in this folder
    #[arg(long, value_name = "FOLDER")]
    plots: Option<PathBuf>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Paper {
    /// Pu et al., NSDI 2016
    Fairride,
    /// Yu et al., ICDCS 2018
    Opus,
    /// Kesidis et al., "On a Caching System with Object Sharing"
    ObjectSharing,
    /// Tang et al., ICPP 2020
    Elastic,
}

type Job<'a> = Box<dyn FnOnce() -> Experiment + Send + 'a>;

/// Runs the jobs on every core, and returns their results in order.
fn run_all(jobs: Vec<Job<'_>>) -> Vec<Experiment> {
    let progress = indicatif::ProgressBar::new(jobs.len() as u64);
    let queue = Mutex::new(jobs.into_iter().enumerate());
    let next = || queue.lock().ok()?.next();
    let work = || {
        let results = std::iter::from_fn(next).map(|(number, job)| (number, job()));
        results.inspect(|_| progress.inc(1)).collect::<Vec<_>>()
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut results: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        let joined = threads.into_iter().map(|thread| thread.join());
        joined
            .flat_map(|results| results.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    progress.finish_and_clear();
    results.sort_by_key(|&(number, _)| number);
    results
        .into_iter()
        .map(|(_, experiment)| experiment)
        .collect()
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let wanted = |paper| args.papers.is_empty() || args.papers.contains(&paper);
    let in_traces =
        std::env::var_os("FRCACHE_TRACES").map(|folder| PathBuf::from(folder).join("FB-2010.tsv"));
    let path = args
        .facebook
        .clone()
        .or(in_traces.filter(|path| path.exists()));
    let path = path.filter(|_| wanted(Paper::Fairride));
    let facebook = path.as_deref().map(facebook::Workload::read).transpose()?;
    if let Some(folder) = &args.plots {
        let made = std::fs::create_dir_all(folder);
        anyhow::Context::with_context(made, || format!("cannot make {}", folder.display()))?;
    }

    let mut jobs: Vec<Job<'_>> = Vec::new();
    for (paper, experiments) in [
        (Paper::Fairride, fairride::EXPERIMENTS),
        (Paper::Opus, opus::EXPERIMENTS),
        (Paper::ObjectSharing, object_sharing::EXPERIMENTS),
        (Paper::Elastic, elastic::EXPERIMENTS),
    ] {
        if wanted(paper) {
            jobs.extend(
                experiments
                    .iter()
                    .map(|&experiment| Box::new(experiment) as Job<'_>),
            );
        }
        if let (Paper::Fairride, Some(workload)) = (paper, &facebook) {
            jobs.push(Box::new(|| facebook::table_2(workload)));
            jobs.push(Box::new(|| facebook::table_3(workload)));
        }
    }
    let experiments = run_all(jobs);

    if let Some(folder) = &args.plots {
        for (name, plot) in experiments.iter().flat_map(|experiment| &experiment.plots) {
            plot.save(folder.join(format!("{name}.svg")))?;
        }
    }
    if args.json {
        table::print_json(&serde_json::json!({ "experiments": experiments }))?;
    } else {
        experiments.iter().try_for_each(table::print)?;
    }
    if facebook.is_none() && wanted(Paper::Fairride) {
        eprintln!("FairRide's Tables 2 and 3 were left out: give the workload with --facebook");
    }
    let summary = conclude(&experiments)?;
    if !args.json {
        table::print(summary)?;
    }
    Ok(())
}

fn conclude(experiments: &[Experiment]) -> Result<String> {
    let rows = || {
        experiments
            .iter()
            .flat_map(|e| e.rows.iter().map(move |row| (e, row)))
    };
    let failed = rows().filter(|(_, row)| row.verdict == Verdict::Failed);
    let failed: Vec<String> = failed
        .map(|(e, row)| format!("{}: {}", e.title, row.what))
        .collect();
    ensure!(
        failed.is_empty(),
        "outside the tolerance: {}",
        failed.join("; ")
    );
    let held = rows()
        .filter(|(_, row)| row.verdict == Verdict::Held)
        .count();
    Ok(format!(
        "All {held} checks hold. The other {} rows are only for comparison.",
        rows().count() - held
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_figure_outside_its_tolerance_fails_the_run_and_is_named() {
        let judge = |ours: f64| {
            let mut experiment = Experiment::new("Figure 1", "", 2);
            experiment
                .row("hits", [0.5, ours])
                .paper([0.5, 0.7])
                .within(0.01);
            experiment.row("gain", [ours]).above(0.6, "alone");
            conclude(&[experiment]).map_err(|error| error.to_string())
        };
        assert!(judge(0.705).is_ok());
        assert_eq!(
            judge(0.72).unwrap_err(),
            "outside the tolerance: Figure 1: hits"
        );
        assert_eq!(
            judge(f64::NAN).unwrap_err(),
            "outside the tolerance: Figure 1: hits; Figure 1: gain"
        );
    }
}
