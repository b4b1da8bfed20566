use std::io::Write;

use super::*;

const CSV: &str = "tenant,file,block\nann,a,1\nbob,a,2\nann,b,1\n";
const LIRS: &str = "5\n7\n5\n";
const ARC: &str = "10 2 0 0\n3 1 0 1\n";
const SWIM: &str = "job0\t1\t1\t134217729\t0\t9\tp1\t\t\njob1\t2\t1\t0\t0\t9\tp2\t\t\njob2\t2\t0\t5\t0\t9\tp3\t\t\n";
const IOLOG: &str = "fio version 2 iolog\n/a add\n/a open\n/a read 4095 2\n/a write 0 1\n/b read 0 4096\n/a close\n";

fn open(bytes: impl AsRef<[u8]>, options: &Options) -> Result<Trace> {
    Trace::new("t".into(), Cursor::new(bytes.as_ref().to_vec()), options)
}

/// Each read as `tenant:file:block`, or the error.
fn read_with(bytes: impl AsRef<[u8]>, options: &Options) -> String {
    let all = open(bytes, options).and_then(|mut trace| {
        let reads: Vec<Access> = trace.by_ref().collect::<Result<_>>()?;
        let show = |read: &Access| {
            let (tenant, mark) = (
                &trace.tenants()[read.tenant.index()],
                if read.spurious { "!" } else { "" },
            );
            format!("{tenant}:{}:{}{mark}", read.key.file().0, read.key.block())
        };
        Ok(reads.iter().map(show).collect::<Vec<_>>().join(" "))
    });
    all.unwrap_or_else(|error| format!("{error:#}"))
}

fn read(bytes: impl AsRef<[u8]>) -> String {
    read_with(bytes, &Options::default())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn each_format_gives_its_blocks() {
    assert_eq!(read(CSV), "ann:0:1 bob:0:2 ann:1:1");
    assert_eq!(read(LIRS), "user1:0:5 user1:0:7 user1:0:5");
    assert_eq!(read(ARC), "user1:0:10 user1:0:11 user1:0:3");
    assert_eq!(read(SWIM), "user1:0:0 user1:0:1 user1:1:0");
    assert_eq!(read(IOLOG), "user1:0:0 user1:0:1 user1:1:0");
    assert_eq!(
        read("fio version 3 iolog\n9 /a add\n12 /a read 8192 1\n"),
        "user1:0:2"
    );
    assert_eq!(
        read("x,Block,count,file,tenant,spurious\n?,4,2,f,t,TRUE\n"),
        "t:0:4! t:0:5!"
    );
}

#[test]
fn options_set_the_block_size_and_deal_jobs_to_tenants() {
    let options = Options {
        block_bytes: NonZeroU64::new(1 << 30),
        swim_tenants: 3,
    };
    assert_eq!(read_with(SWIM, &options), "user1:0:0 user3:1:0");
    let mut trace = open(IOLOG, &options).unwrap();
    assert_eq!((trace.by_ref().count(), trace.skipped_writes()), (2, 1));
}

#[test]
fn a_file_as_people_save_it_reads_as_a_clean_one() {
    for clean in [CSV, LIRS, ARC, SWIM, IOLOG] {
        let utf16 = |mark: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            mark.encode_utf16()
                .chain(clean.encode_utf16())
                .flat_map(unit)
                .collect()
        };
        let (head, tail) = clean.as_bytes().split_at(3);
        let saved = [
            format!("\u{feff}{clean}").into(),
            clean.replace('\n', "\r\n").into(),
            clean.replace('\n', "\r").into(),
            clean.replace('\n', " \n\n*\n# a note\n,,\n").into(),
            clean.trim_end().into(),
            format!("\n// a note\n{clean}\x1a").into(),
            [b"# caf\xe9\n", clean.as_bytes()].concat(),
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
            utf16("", u16::to_be_bytes),
            gzip(&utf16("\u{feff}", u16::to_le_bytes)),
            [gzip(head), gzip(tail)].concat(),
        ];
        for bytes in saved {
            assert_eq!(read(&bytes), read(clean), "{}", bytes.escape_ascii());
        }
    }
}

#[test]
fn a_table_as_spreadsheets_save_it_reads_as_a_clean_one() {
    for saved in [
        CSV.replace(',', ";"),
        CSV.replace(",2", ",2e+00"),
        CSV.replace(',', "\t"),
        CSV.replace(',', " , "),
        CSV.replace('\n', ",,\n"),
        CSV.replace("tenant,file,block", "Tenant,FILE,\"Block\""),
        CSV.replace(",1\n", ",1.0\n").replace("ann", "\"ann\""),
        CSV.replace("bob", "\u{feff}tenant,file,block\nbob"),
        format!("sep=,\nReads by tenant and file,,\n{CSV}"),
    ] {
        assert_eq!(read(&saved), read(CSV), "{saved}");
    }
    assert_eq!(read(ARC.replace(' ', ";")), read(ARC));
    assert_eq!(read(SWIM.replace('\t', ",")), read(SWIM));
    assert_eq!(
        read("tenant,file,block\n\"a,\"\"b\"\"\",f,1"),
        "a,\"b\":0:1"
    );
}

#[test]
fn a_bad_line_is_reported_with_its_number_and_cause() {
    let tenants: String = (0..2000).map(|tenant| format!("t{tenant},f,0\n")).collect();
    for (text, start) in [
        (
            "1\r\n\r\n*\r\nx\r\n",
            "t: line 4: the block must be a whole number",
        ),
        ("1\n-2\n", "t: line 2: the block must be"),
        ("1\n1.23E+11\n", "t: line 2: the block must be"),
        ("1\n1.000\n", "t: line 2: the block must be"),
        ("1\n1,000\n", "t: line 2: expected one block number"),
        ("1 1 0 0\n2 1\n", "t: line 2: expected a block, a count"),
        (
            "1 99999999999 0 0\n",
            "t: line 1: it reads 99999999999 blocks",
        ),
        ("68719476735 2 0 0\n", "t: line 1: it reads past block"),
        (
            "tenant,file,block\na,f,1,234\n",
            "t: line 2: it has more fields",
        ),
        (
            "tenant,file,block\na,f\n",
            "t: line 2: the block is missing",
        ),
        (
            "tenant,file,block\n\"a,f,1\n",
            "t: line 2: a quote is not closed",
        ),
        (
            "tenant,file,page\n",
            "t: line 1: the header has no column `block`",
        ),
        (
            "tenant,file,block,File\n",
            "t: line 1: the header has two columns `file`",
        ),
        (
            "a,f,1\ntenant,file,block\n",
            "t: line 1: `a,f,1` starts no known format",
        ),
        (
            "fio version 2 iolog\n/a reed 0 1\n",
            "t: line 2: `reed` is not an action",
        ),
        (
            &format!("1\n{}", "9".repeat(70_000)),
            "t: line 2: it is longer than",
        ),
        (
            &format!("tenant,file,block\n{tenants}"),
            "t: line 1026: there are more than 1024",
        ),
        ("PK\x03\x04", "t: it is a zip archive"),
        ("\n# nothing\n", "t: it has no reads"),
    ] {
        assert!(read(text).starts_with(start), "{}", read(text));
    }
    assert!(
        read(b"tenant,file,block\nJos\xe9,f,1").contains("line 2: `Jos\u{fffd},f,1` is not UTF-8")
    );
}

#[test]
fn a_gzip_file_that_was_cut_short_is_an_error() {
    let packed = gzip(LIRS.repeat(1000).as_bytes());
    assert_eq!(count_reads(&packed).unwrap(), 3000);
    assert!((0..packed.len()).all(|len| len == 1 || count_reads(&packed[..len]).is_err()));
}

#[test]
fn damaged_traces_are_read_or_refused_in_one_line() {
    let mut rng = fastrand::Rng::with_seed(1);
    for clean in [CSV, LIRS, ARC, SWIM, IOLOG].repeat(600) {
        let mut bytes = clean.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let noise = [
                "\"",
                ",",
                "\t",
                "\n",
                "\0",
                "é",
                "\u{a0}",
                "18446744073709551615",
                "",
            ];
            let at = rng.usize(..bytes.len());
            bytes.splice(
                at..at + rng.usize(..2),
                noise[rng.usize(..noise.len())].bytes(),
            );
        }
        if let Err(error) = count_reads(&bytes) {
            assert!(!format!("{error:#}").contains(char::is_control));
        }
    }
}
