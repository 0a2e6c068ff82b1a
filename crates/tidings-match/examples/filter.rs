//! Reads JSON Lines from standard input, and prints the line number and the rule of each match.
//!
//! ```sh
//! echo '{"title": "Strikes close ports"}' | cargo run --example filter -- 'port NEAR/3 strike' 'oil OR gas'
//! ```

use std::io::{self, BufRead, Write};
use std::process::ExitCode;

use tidings_match::{Error, RuleSet};

fn main() -> ExitCode {
    let rules: Vec<_> = std::env::args().skip(1).collect();
    if rules.is_empty() {
        eprintln!("usage: filter RULE... < items.jsonl");
        return ExitCode::FAILURE;
    }
    match filter(&rules, io::stdin().lock(), io::stdout().lock()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn filter(rules: &[String], input: impl BufRead, mut output: impl Write) -> Result<(), Box<dyn std::error::Error>> {
    let set = RuleSet::new("en")?;
    for rule in rules {
        // An id may be any string, so each rule serves as its own.
        set.insert(rule, rule)?;
    }
    for (number, line) in (1..).zip(input.lines()) {
        let item = serde_json::from_str(&line?).map_err(|error| format!("line {number}: {error}"))?;
        let matched = match set.matches(&item) {
            Ok(matched) => matched,
            Err(Error::Undecided { matched, undecided, .. }) => {
                eprintln!("line {number}: no result for {undecided:?}");
                matched
            }
            Err(error) => return Err(format!("line {number}: {error}").into()),
        };
        for id in matched {
            writeln!(output, "{number}\t{id}")?;
        }
    }
    Ok(())
}

#[test]
fn prints_each_match_with_its_line() {
    let rules = ["port NEAR/3 strike", "oil OR gas"].map(String::from);
    let input = "{\"title\": \"Strikes close ports\"}\n{\"title\": \"Rain\"}\n{\"body\": \"Gas fell\"}\n";
    let mut output = Vec::new();
    filter(&rules, input.as_bytes(), &mut output).unwrap();
    assert_eq!(String::from_utf8(output).unwrap(), "1\tport NEAR/3 strike\n3\toil OR gas\n");
}
