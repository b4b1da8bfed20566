//! Metrics, and names that would act on whatever shows them.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use frcache_tests::eventually;

use super::{Site, read_blocks, succeed, tool};

const AWKWARD: &str = "=a\"} 1\n\x1b[2J\u{9b}\u{202e},\\";

fn metrics_address(site: &Site) -> String {
    let find = || {
        Some(
            site.daemon
                .log()
                .split_once("http://")?
                .1
                .split_once("/metrics")?
                .0
                .to_owned(),
        )
    };
    eventually("the log has the address", || find().is_some());
    find().unwrap()
}

fn ask(address: &str, request: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    stream
        .write_all(format!("{request} HTTP/1.1\r\nHost: {address}\r\n\r\n").as_bytes())
        .unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn the_metrics_pass_promtool_from_the_tool_and_over_http() {
    let flash = frcache_tests::Scratch::new();
    let flash = format!("[flash]\npath = {:?}\nsize = \"32M\"", flash.join("flash"));
    let site = Site::start(&format!("dram = \"400K\"\nmetrics_listen = 0\n{flash}"));
    let file = site.file("data", 150);
    read_blocks(&site.daemon.client("web"), &file, (0..150).chain(140..150));
    read_blocks(&site.daemon.client(AWKWARD), &file, 145..150);

    let address = metrics_address(&site);
    let _silent = TcpStream::connect(&address).unwrap();
    assert!(ask(&address, "GET /").starts_with("HTTP/1.1 404 "));
    assert!(ask(&address, "POST /metrics").starts_with("HTTP/1.1 405 "));
    let response = ask(&address, "GET /metrics");
    let (head, scraped) = response.split_once("\r\n\r\n").unwrap();
    assert!(
        head.starts_with("HTTP/1.1 200 ")
            && head.contains(&format!("Content-Length: {}\r", scraped.len()))
    );

    let Some(promtool) = tool("promtool") else {
        return;
    };
    for metrics in [scraped, &site.ok("metrics")] {
        for sample in [
            r#"frcache_tenant_reads_total{tenant="web",outcome="hit"} 10"#,
            r#"frcache_evictions_total{by="web",of="web"} 50"#,
            "frcache_dram_bytes 409600",
            "frcache_flash_in_service 1",
        ] {
            assert!(
                metrics.lines().any(|line| line == sample),
                "{sample} is not in {metrics}"
            );
        }
        let input = File::open(site.scratch.write("metrics", metrics)).unwrap();
        succeed(
            Command::new(&promtool)
                .args(["check", "metrics"])
                .stdin(input),
        );
    }
}

#[test]
fn no_port_is_open_unless_one_is_configured() {
    let listens = |config| {
        let site = Site::start(config);
        let table = fs::read_to_string("/proc/net/tcp").unwrap();
        let sockets = table
            .lines()
            .filter_map(|line| line.split_whitespace().nth(9));
        let sockets: Vec<std::path::PathBuf> = sockets
            .map(|inode| format!("socket:[{inode}]").into())
            .collect();
        site.daemon
            .descriptors()
            .iter()
            .any(|descriptor| sockets.contains(descriptor))
    };
    assert!(!listens("dram = \"1M\""));
    assert!(listens("dram = \"1M\"\nmetrics_listen = \"localhost:0\""));
}

#[test]
fn names_stay_plain_text_everywhere() {
    let site = Site::start("dram = \"1M\"");
    let (client, file) = (site.daemon.client(AWKWARD), site.file(AWKWARD, 3));
    let mut reports = vec![succeed(site.ctl("tenant add").arg(AWKWARD))];
    let mut trace = site
        .ctl("trace --reads 3 --duration 30s --output t.csv")
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    eventually("the trace has started", || site.path("t.csv").exists());
    read_blocks(&client, &file, 0..3);
    assert!(trace.wait().unwrap().success());

    let commands = [
        "status --files",
        "status --files --json",
        "top -n 1 -d 10ms",
        "metrics",
        "plan",
        "config",
    ];
    reports.extend(commands.map(|command| site.ok(command)));
    reports.push(super::fail(site.ctl("tenant add").arg(AWKWARD), 1));
    reports.extend([
        site.daemon.log(),
        fs::read_to_string(site.path("t.csv")).unwrap(),
    ]);
    for report in reports {
        assert!(report.contains("[2J"), "the name is not in {report}");
        let active = |c| matches!(c, '\x1b' | '\u{9b}' | '\u{202e}');
        assert!(
            !report.contains(active) && !report.contains("} 1\n\\"),
            "{report:?}"
        );
    }
    let status = site.json("status --files");
    assert_eq!(status["tenants"][0]["name"], AWKWARD);
    assert_eq!(status["files"][0]["path"], file.to_str().unwrap());
}
