//! Delimited text as people save it.

use std::fs;
use std::io::Write;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use shapql::Session;

use crate::database::{Database, Row};

const CLEAN: &str = "id,name,amount,day\n1,Zoë Müller,1234.5,2024-03-04\n2,\"Bo, \"\"B\"\"\",-20.25,2024-12-25\n3,,,\n";

/// The rows with their ids and the warnings, or the error. Options are `key=value`.
fn read_as(
    name: &str,
    bytes: impl AsRef<[u8]>,
    options: &[&str],
) -> Result<(Vec<Row>, String), String> {
    let (folder, mut database) = (tempfile::tempdir().unwrap(), Database::with_threads(3));
    let options = options.iter().map(|option| option.split_once('=').unwrap());
    let builder = options.fold(Session::builder(), |builder, (key, value)| {
        builder.csv_option(None, key, value).unwrap()
    });
    database.session = builder.build();
    fs::write(folder.path().join(name), bytes).unwrap();
    database.register("t", &folder.path().join(name)).map_err(|error| error.to_string())?;
    let all = "SELECT * FROM with_row_id('t') ORDER BY row_id";
    let first = database.runtime.block_on(database.session.sql(all));
    let warnings = first.map_err(|error| error.to_string())?.warnings();
    Ok((database.rows(all), warnings.join("\n")))
}

fn read(bytes: impl AsRef<[u8]>, options: &[&str]) -> Result<(Vec<Row>, String), String> {
    read_as("t.csv", bytes, options)
}

/// The column `a`, as JSON.
fn column(text: &str, options: &[&str]) -> String {
    let rows = read(text, options).unwrap().0;
    rows.iter().map(|row| row["a"].to_string()).collect::<Vec<_>>().join(" ")
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn every_form_gives_the_rows_of_the_clean_file() {
    let (expected, warnings) = read(CLEAN, &[]).unwrap();
    assert_eq!((expected.len(), &expected[1]["name"], &warnings[..]), (3, &"Bo, \"B\"".into(), ""));
    let with =
        |delimiter: &str| CLEAN.replace("Bo,", "Bo¤").replace(',', delimiter).replace('¤', ",");
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(CLEAN.as_bytes()).unwrap();
    let european = with(";").replace("1234.5", "1.234,5").replace("20.25", "20,25");
    let dates = |first, second| CLEAN.replace("2024-03-04", first).replace("2024-12-25", second);
    // Each form, and the option that its warning names if it is a guess.
    let forms: Vec<(Vec<u8>, &str)> = vec![
        (format!("\u{feff}{CLEAN}").into(), ""),
        (utf16(&format!("\u{feff}{}", with("\t")), u16::to_le_bytes), ""),
        (utf16(CLEAN, u16::to_be_bytes), ""),
        (CLEAN.chars().map(|letter| letter as u8).collect(), "encoding="),
        (gzip.finish().unwrap(), ""),
        (zstd::encode_all(CLEAN.as_bytes(), 1).unwrap(), ""),
        (with(";").into(), ""),
        (with("|").into(), ""),
        (with(", ").into(), ""),
        (format!("sep=~\r\n{}", with("~")).into(), ""),
        (CLEAN.replace('\n', "\r\n").into(), ""),
        (CLEAN.replace('\n', "\r").into(), ""),
        (CLEAN.replace('\n', ",\n").into(), ""),
        (CLEAN.replace('\n', "\n \n\n").into(), ""),
        (CLEAN.trim_end().into(), ""),
        (CLEAN.replace("id,name", " id ,\"name \"").into(), ""),
        (format!("Sales in March\n\n{CLEAN}").into(), "skip="),
        (format!("Sales,,,\n,,,\n{CLEAN}").into(), "skip="),
        (format!("Exported:,today\n\n{CLEAN}").into(), "skip="),
        (format!("{CLEAN},,,\n,,,\n").into(), "footer="),
        (european.clone().into(), "decimal="),
        (european.replace("1.234", "1\u{a0}234").into(), "decimal="),
        (CLEAN.replace("1234.5", "\"1,234.5\"").replace("-20.25", "(20.25)").into(), "decimal="),
        (CLEAN.replace("1234.5", "1.2345E3").replace("-20", "−20").into(), ""),
        (dates("04/03/2024", "25/12/2024").into(), ""),
        (dates("3/4/2024", "12/25/2024").into(), ""),
        (dates("04.03.2024", "25.12.2024").into(), ""),
        (dates("2024/03/04", "25-Dec-2024").into(), ""),
        (dates("4 March 2024", "\"Dec 25, 2024\"").into(), ""),
        (CLEAN.replace("3,,,", "3,NULL,n/a,NA").into(), "null="),
        (
            CLEAN.replace("1234.5", "\" $1,234.50 \"").replace("-20.25", "($20.25)").into(),
            "decimal=",
        ),
        (european.replace("234,5", "234,5\u{a0}€").replace(",25", ",25 €").into(), "decimal="),
        (CLEAN.replace("1234.5", "123450%").replace("-20.25", "-2025 %").into(), ""),
        (dates("3/4/24", "12/25/24").into(), "dates="),
        (dates("04.03.24", "25.12.24").into(), "dates="),
        (dates("4-Mar-24", "25-Dec-24").into(), "dates="),
        (CLEAN.replace("\"\"B\"\"", "\\\"B\\\"").into(), "escape="),
        (CLEAN.replace("day\n", "day,\n").into(), ""),
        (CLEAN.replace('\n', ",\n").replacen(",\n", "\n", 1).into(), ""),
    ];
    for (bytes, option) in forms {
        let shown = String::from_utf8_lossy(&bytes).into_owned();
        let (rows, warnings) = read(bytes, &[]).expect(&shown);
        assert_eq!(rows, expected, "{shown}");
        assert!(
            warnings.contains(option) && warnings.is_empty() == option.is_empty(),
            "{shown}\n{warnings}"
        );
    }
    assert_eq!(
        read_as("T.TSV.zst", zstd::encode_all(with("\t").as_bytes(), 1).unwrap(), &[]).unwrap().0,
        expected
    );
}

#[test]
fn an_ambiguous_file_is_refused_with_the_option_that_settles_it() {
    for (text, options, expected) in [
        ("a\n03/04/2025\n", ["dates=dmy", "dates=mdy"], ["\"2025-04-03\"", "\"2025-03-04\""]),
        ("a\n\"1,234\"\n", ["decimal=point", "decimal=comma"], ["1234", "1.234"]),
        ("a;b\n1.234;x\n", ["decimal=point", "decimal=comma"], ["1.234", "1234"]),
    ] {
        let error = read(text, &[]).unwrap_err();
        assert!(
            options.iter().all(|option| error.contains(option)) && error.contains("`a`"),
            "{error}"
        );
        assert_eq!(options.map(|option| column(text, &[option])), expected);
    }
    // Another column can settle it too, and a point among commas is a decimal point.
    assert_eq!(column("a,b\n03/04/2025 1:02 PM,31/12/2025\n", &[]), "\"2025-04-03T13:02:00\"");
    assert_eq!(column("a,b\n1.234,x\n", &[]), "1.234");
    assert!(read("a\n31/12/2025\n", &["dates=mdy"]).unwrap_err().contains("does not fit"));
}

#[test]
fn every_guess_has_an_option() {
    for (text, option, expected) in [
        ("a\nx;y\n", "delimiter=,", "\"x;y\""),
        ("a,b\n\"5\" nail,x\n", "quotes=false", "\"\\\"5\\\" nail\""),
        ("x,y\na,b\n1,2\n", "skip=1", "1"),
        ("a,b\n1,2\nTotal,2\n", "footer=1", "1"),
        ("a,b,c\n1,2,3\n,,\n", "footer=0", "1 null"),
        ("a,b\n x ,y\n", "trim=true", "\"x\""),
        ("a\n1\n-99\n", "null=-99", "1 null"),
        ("a\nNULL\nx\n", "null=", "\"NULL\" \"x\""),
        ("a\n1.10\n", "text=A", "\"1.10\""),
    ] {
        assert_eq!(column(text, &[option]), expected, "{option}");
    }
    assert_eq!(read(b"a\n\xc4\xe0\n", &["encoding=windows-1251"]).unwrap().0[0]["a"], "Да");
    assert_eq!(read("1,2\n3,4\n", &["header=false"]).unwrap().0[0]["column_2"], 2);
    assert!(read("1,2\n3,4\n", &[]).unwrap().1.contains("header=false"));
    assert!(read("a,b,c\nx,1,2\nTotal,1,2\n", &[]).unwrap().1.contains("footer=1"));
}

#[test]
fn nothing_is_lost() {
    for (text, expected) in [
        ("a\nNA\nNO\n", "\"NA\" \"NO\""),
        ("a\n007\n12\n", "\"007\" \"12\""),
        ("a\n12345678901234567890\n", "\"12345678901234567890\""),
        ("a\n9007199254740993\n0.5\n", "\"9007199254740993\" \"0.5\""),
        ("a\n9007199254740993\n", "9007199254740993"),
        ("a,b\n x ,y\n\"NULL\",y\n", "\" x \" \"NULL\""),
        ("a\r\n1\r\n\r\n3\r\n", "1 null 3"),
        ("a,b\n,\n1,2\n,\n", "null 1 null"),
        ("a,b\n", ""),
    ] {
        assert_eq!(column(text, &[]), expected, "{text:?}");
    }
}

#[test]
fn types_and_quoted_lines_hold_across_the_blocks_of_a_large_file() {
    // From within the quotes, these lines look like rows of their own.
    let row = format!("1,1,2024-01-02,\"{}\"\r\n", "2.5,x,y,z\n".repeat(20));
    let (rows, _) =
        read(format!("a,b,c,d\r\n{}2.5,word,2024-01-02 03:04:05,end", row.repeat(15_000)), &[])
            .unwrap();
    let shown = |row: &Row| format!("{} {} {} {}", row["a"], row["b"], row["c"], row["row_id"]);
    assert_eq!(shown(&rows[14_999]), "1.0 \"1\" \"2024-01-02T00:00:00\" 15000");
    assert_eq!(shown(&rows[15_000]), "2.5 \"word\" \"2024-01-02T03:04:05\" 15001");
    assert!(rows[..15_000].iter().all(|row| row["d"] == rows[0]["d"]));
}

#[test]
fn random_text_survives_quoting_at_every_offset() {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(0);
    let (mut file, mut expected) = (String::from("a,b,c\n"), Vec::new());
    for _ in 0..3000 {
        for column in 0..3 {
            let letters = if random.random() {
                &["x", "é"][..]
            } else {
                &["x", "x", " ", ",", "\"", "\n", "\r"]
            };
            let length = random.random_range(0..90) >> random.random_range(0..5);
            let text: String = (0..=length).map(|_| *letters.choose(random).unwrap()).collect();
            file += &if letters.len() > 2 {
                format!("\"{}\"", text.replace('"', "\"\""))
            } else {
                text.clone()
            };
            file += if column < 2 { "," } else { ["\n", "\r\n", "\r"].choose(random).unwrap() };
            expected.push(text);
        }
    }
    let rows = read(file, &["footer=0"]).unwrap().0;
    assert!(
        rows.iter()
            .flat_map(|row| ["a", "b", "c"].map(|name| row[name].as_str().unwrap()))
            .eq(&expected)
    );
}

#[test]
fn a_broken_file_is_named_with_its_line() {
    let late = format!("a,b\n{}3\n", "1,2\n".repeat(300_000));
    let long = format!("a,b\n1,2\n3,{}\n", "x".repeat(17 << 20));
    let wide = ",".repeat(20_000);
    for (text, cause) in [
        (&b"a,b\n1,2\n\n3\n"[..], "t.csv: line 4: 1 fields, where the header has 2"),
        (b"a,b\n1,2,3\n4,5,6\n", "t.csv: line 2: 3 fields, where the header has 2"),
        (late.as_bytes(), "t.csv: line 300002: 1 fields"),
        (long.as_bytes(), "t.csv: line 3: the row is longer than the limit of 16 MiB"),
        (wide.as_bytes(), "t.csv: line 1: the row has more than the limit of 16384 fields"),
        (b"a,b\n1,\"open\n2,3\n", "t.csv: line 2: a quote is never closed"),
        (b"a,b\n1,\"open\n2,\"x\"\n", "t.csv: line 2: text follows a closing quote"),
        (b"a,b\n\xc3\xa9\xc3\xa9,x\n1,\xe9\n", "t.csv: line 3: the text is not UTF-8"),
        (b"\x1f\x8b\x08\x00\x00", "t.csv: "),
        (b"", "t.csv: it is empty"),
    ] {
        let error = read(text, &[]).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
