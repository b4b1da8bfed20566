use super::*;

const SAMPLE: &str = r#"# Größe
dram = "64MiB"
sharing = "max-min"
grace = "1.5s"
miss_bandwidth = "500 MB/s"

[[tenant]]
name = "café"
cgroup = "/system.slice/postgresql.service/"
weight = 2
replacement = "lfu"
direct = true

[[tenant]]
name = "reports"
"#;

fn load_with(bytes: impl AsRef<[u8]>, flags: Flags) -> Result<Config, String> {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("f.toml");
    std::fs::write(&path, bytes).unwrap();
    let config = Some(path);
    let directory = format!("{}/", scratch.path().display());
    let loaded = Flags { config, ..flags }.load();
    loaded.map_err(|error| error.to_string().replace(&directory, ""))
}

fn load(bytes: impl AsRef<[u8]>) -> Result<Config, String> {
    load_with(bytes, Flags::default())
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let crlf = SAMPLE.replace('\n', "\r\n");
    let marked = format!("\u{feff}{crlf}");
    let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let shouted = SAMPLE
        .replace("dram = \"64MiB", "DRAM = \"64 mb")
        .replace("max-min", "Max-Min")
        .replace("grace = ", "grace\u{a0}=\u{a0}")
        .replace("miss_bandwidth", "Miss-Bandwidth")
        .replacen("[[tenant]]", "[[Tenant]]", 1)
        .replace("weight = 2", "Weight = \"2\"");
    let saved: [Vec<u8>; 8] = [
        SAMPLE.into(),
        SAMPLE.replace('\n', "\r").into(),
        marked.clone().into(),
        little(&marked),
        big(&marked),
        little(&crlf),
        big(&crlf),
        shouted.into(),
    ];
    let first = TenantConfig {
        name: "café".into(),
        cgroup: Some("/system.slice/postgresql.service".into()),
        weight: 2.0,
        replacement: Some(Replacement::Lfu),
        direct: true,
    };
    for bytes in saved {
        let config = load(bytes).unwrap();
        assert_eq!(config.dram_bytes, 64 << 20);
        assert_eq!(config.sharing, Sharing::MaxMin);
        assert_eq!(config.grace, Duration::from_millis(1500));
        assert_eq!(config.miss_bytes_per_second, Some(500 << 20));
        let reports = TenantConfig::named("reports");
        assert_eq!(config.tenants, [first.clone(), reports]);
    }
}

#[test]
fn an_error_gives_the_file_the_line_the_key_and_what_was_meant() {
    // Each case is a file, with `|` for a line break, and how its error starts.
    let cases = r#"
        |drma = "1G" => 2: unknown key "drma"; did you mean "dram"?
        sharing = "fairide" => 1: sharing: unknown policy "fairide"; did you mean "fairride"?
        dram = 4G => 1: dram: the value needs straight quotes, as in dram = "4G"
        dram = “4G” => 1: dram: the value needs straight quotes, as in dram = "4G"
        dram = "4 gallons" => 1: dram: "4 gallons" is not a size
        dram = [1, 2] => 1: dram: it takes one string
        dram = "95%" => 1: dram:
        dram = "1M"|block_size = "1M" => 1: dram: 1 MiB is too small; 16 blocks
        dram = "1M"|DRAM = "2M" => 2: dram: it is set twice
        block_size = "12K" => 1: block_size: "12K" is not a power of two
        workers = 17 => 1: workers: "17" is not a number from 1 to 16
        workers = 2|cpus = [0] => 2: cpus: 1 listed, but workers is 2
        cpus = "0,0" => 1: cpus: CPU 0 is listed twice
        grace = 30 => 1: grace: "30" is not a duration
        operator_group = "no such group" => 1: operator_group: there is no group
        weight = 2 => 1: the key "weight" belongs to a [[tenant]]
        [flash]|size = "1G" => 2: flash.size: there is no flash tier
        [flash]|szie = "1G" => 2: unknown key "flash.szie"; did you mean "flash.size"?
        [tenant]|name = "a" => 1: start each tenant with [[tenant]]
        [[tennant]] => 1: unknown table "tennant"; did you mean "tenant"?
        |[[tenant]]|weight = 1 => 2: name: this tenant has none
        [[tenant]]|wieght = 1 => 2: unknown key "wieght"; did you mean "weight"?
        [[tenant]]|weight = nan => 2: weight: "nan" is not a number from 0.001
        [[tenant]]|dram = "1G" => 2: the key "dram" is not a tenant's
        [[tenant]]|name = "user:0" => 2: name: "user:0" starts with
        [[tenant]]|cgroup = "a.slice" => 2: cgroup: "a.slice" must start with "/"
        [[tenant]]|name = "a"|[[tenant]]|name = "A" => 4: name: there is already a tenant "a"
        [[tenant]]|name = "a"|cgroup = "/x"|[[tenant]]|name = "b"|cgroup = "/sys/fs/cgroup/x/" => 6: cgroup: "/x" already belongs to the tenant "a"
    "#;
    for case in cases.trim().lines() {
        let (file, expected) = case.trim().split_once(" => ").unwrap();
        let error = load(file.replace('|', "\n")).unwrap_err();
        let expected = format!("f.toml:{expected}");
        assert!(error.starts_with(&expected), "{file}: {error}");
        assert_eq!(error.lines().count(), 1, "{error}");
    }
}

#[test]
fn a_legacy_code_page_is_harmless_in_a_comment_and_refused_in_a_value() {
    assert_eq!(load(b"# \xe9\nworkers = 2").unwrap().workers, 2);
    let error = load(b"[[tenant]]\nname = \"caf\xe9\"").unwrap_err();
    assert!(error.starts_with("f.toml:2: name: the value is not valid UTF-8"));
}

#[test]
fn flags_override_the_file_and_are_named_in_errors() {
    let flags = |dram: &str| Flags {
        dram: Some(dram.into()),
        set: vec!["grace=5M".into()],
        ..Flags::default()
    };
    let config = load_with(SAMPLE, flags("800K")).unwrap();
    assert_eq!(config.dram_bytes, 800 << 10);
    assert_eq!(config.grace, Duration::from_secs(300));
    assert_eq!(config.sharing, Sharing::MaxMin);
    let error = load_with(SAMPLE, flags("1K")).unwrap_err();
    assert!(error.starts_with("--dram: 1 KiB is too small"), "{error}");
}

#[test]
fn the_defaults_and_a_percentage_fit_this_machine() {
    assert_eq!(Config::default().check(), Ok(()));
    let quarter = load("dram = \"25%\"").unwrap().dram_bytes;
    assert_eq!(quarter, machine::memory_bytes() / 4);
}

#[test]
fn the_settings_written_out_read_back_the_same() {
    let mut config = load(SAMPLE).unwrap();
    for (key, value) in [
        ("dram", "1234567"),
        ("miss_latency", "1.5ms"),
        ("sigma", "0.25"),
        ("cpus", "0"),
    ] {
        config.set(key, value).unwrap();
    }
    config.tenants[1]
        .set("name", "a\"\\\n\u{7f}\u{202e}😀")
        .unwrap();
    let again = load(config.to_toml()).unwrap();
    assert_eq!(again.tenants, config.tenants);
    assert_eq!(again.changes(&config), [""; 0]);
    assert_eq!(again.dram_bytes, 1_234_567);
    assert_eq!(again.to_json()["knobs"]["sigma"], 0.25);
}

#[test]
fn every_key_is_written_out() {
    let written: Vec<String> = Config::default()
        .entries()
        .into_iter()
        .map(|(key, _)| key)
        .collect();
    assert_eq!(written, keys::all());
}

#[test]
fn a_reload_takes_what_it_can_and_names_the_rest() {
    let old = load(SAMPLE).unwrap();
    let edited = SAMPLE
        .replace("64MiB", "32M")
        .replace("= 2", "= 3")
        .replace("reports", "audit");
    let (new, fixed) = old.updated(&load(edited).unwrap());
    assert_eq!((new.dram_bytes, fixed), (64 << 20, vec!["dram".into()]));
    let expected = [
        "tenant \"café\": weight: 2.0 -> 3.0",
        "tenant \"audit\": added",
        "tenant \"reports\": removed",
    ];
    assert_eq!(old.changes(&new), expected);
}
