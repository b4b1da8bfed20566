//! `plan`: each tenant's share and guaranteed hit ratio, now and after a change.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use frcache_operator::{
    Estimate, Question, Request, Status, TenantStatus, format_size, parse_size,
};
use serde::Serialize;

use crate::context::Context;
use crate::exit::{DOES_NOT_FIT, Failure};
use crate::figures::{NONE, percent};
use crate::table::Table;

#[derive(clap::Args)]
pub struct Args {
    /// Suppose that the cache has this size, such as 16G
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    dram: Option<u64>,
    /// Suppose that a tenant has this weight; repeat for more
    #[arg(long, value_name = "TENANT=WEIGHT", value_parser = named_weight)]
    weight: Vec<(String, f64)>,
    /// Suppose one more tenant, of this weight, and say whether it fits; repeat for more
    #[arg(long, value_name = "WEIGHT", value_parser = weight, num_args = 0..=1, default_missing_value = "1")]
    add_tenant: Vec<f64>,
    /// It fits if no tenant's hit ratio falls by more than this many points
    #[arg(long, value_name = "POINTS", default_value = "2", value_parser = points)]
    max_loss: f64,
}

#[derive(Debug, Serialize)]
struct Plan {
    dram_bytes: u64,
    tenants: Vec<Row>,
    /// The share of each tenant added.
    added_share_bytes: Vec<u64>,
    /// Null unless a tenant is added, and there are reads to judge by.
    fits: Option<bool>,
}

#[derive(Debug, Serialize)]
struct Row {
    name: String,
    reads: u64,
    /// The charge that would do as well as its share alone, given the blocks it has in common with others.
    needed_bytes: Option<u64>,
    now: Allotment,
    planned: Allotment,
}

#[derive(Debug, Serialize)]
struct Allotment {
    weight: f64,
    share_bytes: u64,
    alone_hit_ratio: Option<f64>,
    /// The share is beyond what the samples cover, so the ratio could be higher.
    at_least: bool,
}

fn weight(text: &str) -> Result<f64, String> {
    let weight = text.parse().ok().filter(|w| (0.001..=1e6).contains(w));
    weight.ok_or_else(|| "a weight is a number from 0.001 to 1000000".into())
}

fn named_weight(text: &str) -> Result<(String, f64), String> {
    let (name, number) = text.rsplit_once('=').ok_or("write it as TENANT=WEIGHT")?;
    Ok((name.into(), weight(number)?))
}

fn points(text: &str) -> Result<f64, String> {
    let points = text.parse().ok().filter(|p| (0.0..=100.0).contains(p));
    points.ok_or_else(|| "give a number from 0 to 100".into())
}

pub fn run(context: &Context, args: &Args) -> Result<()> {
    let operator = context.operator()?;
    let estimate =
        |questions| operator.call::<Vec<Option<Estimate>>>(&Request::Estimate { questions });
    // Whoever may not ask hears that first, rather than that a tenant is unknown.
    estimate(Vec::new())?;
    let mut plan = Plan::shares(&operator.status()?, args)?;
    let questions = plan.tenants.iter().flat_map(|row| {
        [&row.now, &row.planned].map(|allotment| Question {
            tenant: row.name.clone(),
            bytes: allotment.share_bytes,
        })
    });
    let answers = estimate(questions.collect())?;
    for (row, &[now, planned]) in plan.tenants.iter_mut().zip(answers.as_chunks().0) {
        for (allotment, estimate) in [(&mut row.now, now), (&mut row.planned, planned)] {
            allotment.alone_hit_ratio = estimate.map(|estimate| estimate.hit_ratio);
            allotment.at_least = estimate.is_some_and(|estimate| estimate.at_least);
        }
    }
    let needs: BTreeMap<String, u64> = operator.call(&Request::Needs)?;
    for row in &mut plan.tenants {
        row.needed_bytes = needs.get(&row.name).copied();
    }
    let verdict = (!args.add_tenant.is_empty()).then(|| plan.judge(args.max_loss));
    context.report(&plan, Plan::text)?;
    verdict.unwrap_or(Ok(()))
}

impl Row {
    fn gain_points(&self) -> Option<f64> {
        Some((self.planned.alone_hit_ratio? - self.now.alone_hit_ratio?) * 100.0)
    }
}

impl Plan {
    /// Divides the cache among the tenants that claim a share, and any idle ones that are named.
    fn shares(status: &Status, args: &Args) -> Result<Self> {
        for (name, _) in &args.weight {
            let known = status.tenants.iter().any(|tenant| tenant.name == *name);
            ensure!(
                known,
                "there is no tenant {name:?}; `frcachectl status` lists them"
            );
        }
        let supposed = |tenant: &TenantStatus| {
            let named = args.weight.iter().rfind(|(name, _)| *name == tenant.name);
            named.map(|&(_, weight)| weight)
        };
        let tenants = status.tenants.iter();
        let tenants = tenants.filter(|tenant| tenant.active || supposed(tenant).is_some());
        let planned = |tenant| supposed(tenant).unwrap_or(tenant.weight);
        let active = tenants.clone().filter(|tenant| tenant.active);
        let total_now: f64 = active.map(|tenant| tenant.weight).sum();
        let total: f64 = (tenants.clone().map(planned).chain(args.add_tenant.clone())).sum();
        let dram_bytes = args.dram.unwrap_or(status.dram.bytes);
        let allot = |bytes: u64, weight: f64, total: f64| Allotment {
            weight,
            share_bytes: (bytes as f64 * weight / total) as u64,
            alone_hit_ratio: None,
            at_least: false,
        };
        let row = |tenant| Row {
            planned: allot(dram_bytes, planned(tenant), total),
            now: match tenant.active {
                true => allot(status.dram.bytes, tenant.weight, total_now),
                false => allot(0, tenant.weight, 1.0),
            },
            name: tenant.name.clone(),
            reads: tenant.counts.reads,
            needed_bytes: None,
        };
        let added = |&weight| allot(dram_bytes, weight, total).share_bytes;
        Ok(Self {
            dram_bytes,
            tenants: tenants.map(row).collect(),
            added_share_bytes: args.add_tenant.iter().map(added).collect(),
            fits: None,
        })
    }

    fn judge(&mut self, max_loss: f64) -> Result<()> {
        ensure!(
            self.tenants.is_empty() || self.tenants.iter().any(|row| row.gain_points().is_some()),
            "cannot tell whether it fits: too little has been read since the counters were reset"
        );
        let losses = self.tenants.iter();
        let losses = losses.filter_map(|row| Some((-row.gain_points()?, &row.name)));
        if let Some((loss, name)) = losses.max_by(|a, b| a.0.total_cmp(&b.0))
            && loss > max_loss
        {
            self.fits = Some(false);
            let why = format!(
                "it does not fit: {name:?} would lose {loss:.1} points, and --max-loss is {max_loss}"
            );
            bail!(Failure(DOES_NOT_FIT, why));
        }
        self.fits = Some(true);
        Ok(())
    }

    fn text(&self) -> String {
        let mut table =
            Table::new("<TENANT|WEIGHT|SHARE|ALONE|NEW WEIGHT|NEW SHARE|NEW ALONE|POINTS");
        let cells = |a: &Allotment| {
            [
                a.weight.to_string(),
                format_size(a.share_bytes),
                if a.at_least { ">=" } else { "" }.to_owned() + &percent(a.alone_hit_ratio),
            ]
        };
        for row in &self.tenants {
            let gain = row
                .gain_points()
                .map_or(NONE.into(), |gain| format!("{gain:+.1}"));
            let both = cells(&row.now).into_iter().chain(cells(&row.planned));
            table.row([row.name.clone()].into_iter().chain(both).chain([gain]));
        }
        let mut text = match table.is_empty() {
            true => "No tenant claims a share now.\n".to_owned(),
            false => {
                table.text()
                    + "\nALONE estimates a tenant's hit ratio alone in its share, under LRU.\n"
            }
        };
        let spare = |row: &Row| Some(row.now.share_bytes.saturating_sub(row.needed_bytes?));
        if let spare @ 1.. = self.tenants.iter().filter_map(spare).sum() {
            let spare = format_size(spare);
            text += &format!(
                "Given the blocks that tenants have in common, {spare} more could be promised.\n"
            );
        }
        for &bytes in &self.added_share_bytes {
            text += &format!("A new tenant's share would be {}.\n", format_size(bytes));
        }
        if self.fits == Some(true) {
            text += "It fits.\n";
        }
        text
    }
}
