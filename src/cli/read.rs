//! `rtugate read`

use std::time::Duration;

use super::link::Link;
use super::selection::{self, Selection, Shown};
use super::{Error, Result, output};
use crate::document::value::{parse_duration, parse_integer};
use crate::profile::point::{Access, Point};
use crate::protocol::BROADCAST;

#[derive(clap::Args)]
pub struct Options {
    /// Wire addresses, counted from 0, in decimal or as 0x1F. With --profile, the names of points
    #[arg(required = true)]
    what: Vec<String>,
    /// How many values to read from an address on. For text, how many registers
    #[arg(long, value_name = "N", default_value = "1", value_parser = |text: &str| parse_integer(text, 1..=u16::MAX))]
    count: u16,
    /// Keep reading
    #[arg(long)]
    watch: bool,
    /// The time between reads with --watch
    #[arg(long, value_name = "TIME", default_value = "1s")]
    #[arg(value_parser = |text: &str| parse_duration(text, &(Duration::from_millis(1)..=Duration::from_hours(24))))]
    interval: Duration,
    #[command(flatten)]
    slave: selection::Options,
}

pub async fn run(options: &Options) -> Result {
    let selection = Selection::new(&options.slave)?;
    let wanted = options.what.iter().map(|what| selection.points(what, options.count.into()));
    let groups: Vec<Vec<Point>> = wanted.collect::<Result<_>>()?;
    if let Some(point) = groups.iter().flatten().find(|point| point.access == Access::Write) {
        return Err(format!("{} is a command, and cannot be read", point.name).into());
    }
    if options.slave.unit == BROADCAST && options.slave.link.port.is_some() && !options.slave.link.answers_at_zero() {
        return Err("address 0 is the broadcast, which nobody answers".to_string().into());
    }
    let mut link = selection.open().await?;
    let result = tokio::select! {
        result = keep_reading(options, &selection, &mut link, &groups) => result,
        _ = tokio::signal::ctrl_c(), if options.watch => Ok(()),
    };
    link.close().await;
    result
}

async fn keep_reading(options: &Options, selection: &Selection<'_>, link: &mut Link, groups: &[Vec<Point>]) -> Result {
    let mut ticks = tokio::time::interval(options.interval);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        match read_once(selection, link, groups).await {
            Ok(values) if options.watch => selection.print(&values)?,
            // A slave that comes and goes is just what one watches.
            Err(Error::Refused(reason)) if options.watch => output::remark(reason),
            result => return selection.print(&result?),
        }
    }
}

async fn read_once(selection: &Selection<'_>, link: &mut Link, groups: &[Vec<Point>]) -> Result<Vec<Shown>> {
    let mut values: Vec<Shown> = Vec::new();
    for mut points in groups.iter().cloned() {
        selection.complete(link, &mut points[0]).await?;
        values.extend(selection::show(&points, &selection.read_points(link, &points).await?));
    }
    Ok(values)
}
