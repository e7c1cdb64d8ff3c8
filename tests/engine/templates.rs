//! The queries of TPC-H, with the validation parameters of its specification.

const PARAMETERS: [&str; 22] = [
    "90",
    "15|BRASS|EUROPE",
    "BUILDING|1995-03-15",
    "1993-07-01",
    "ASIA|1994-01-01",
    "1994-01-01|0.06|24",
    "FRANCE|GERMANY",
    "BRAZIL|AMERICA|ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY|0.0001",
    "MAIL|SHIP|1994-01-01",
    "special|requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9",
    "Brand#23|MED BOX",
    "300",
    "Brand#12|Brand#23|Brand#34|1|10|20",
    "forest|1994-01-01|CANADA",
    "SAUDI ARABIA",
    "13|31|23|29|30|18|17",
];

/// The statements to run first, if any, and query `number`, from 1.
pub fn query(number: usize) -> [String; 2] {
    let mut text = tpchgen::q_and_a::queries::query(number as i32).unwrap().replace(":s", "0");
    // Backwards, so that :10 is not taken for :1.
    for (at, value) in
        PARAMETERS[number - 1].split('|').enumerate().collect::<Vec<_>>().iter().rev()
    {
        text = text.replace(&format!(":{}", at + 1), value);
    }
    let mut statements = text.split(';').map(str::trim);
    let setup = if text.contains("create view") {
        format!("{};", statements.next().unwrap())
    } else {
        String::new()
    };
    [setup, statements.next().unwrap().to_owned()]
}
