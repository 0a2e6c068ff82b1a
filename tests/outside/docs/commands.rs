//! Checks `docs/commands.md` against `tidings --help`. It compares names and values, but not descriptions.

use std::collections::{BTreeMap, BTreeSet};

use super::markdown::{Page, code_spans, table_rows};
use crate::harness::Folder;

const PAGE: &str = "docs/commands.md";

#[derive(Clone, Debug, Default, PartialEq)]
struct Flag {
    short: Option<String>,
    takes_value: bool,
    /// `None` if there is no default, or if the default is described in several words.
    default: Option<String>,
}

/// What `--help` says of one command.
#[derive(Default)]
struct Help {
    subcommands: Vec<String>,
    arguments: usize,
    /// By long name.
    flags: BTreeMap<String, Flag>,
    /// The possible values of the arguments and flags, and the variables that stand in for flags.
    keywords: Vec<String>,
}

/// Parses a flag's spelling, such as `-n, --last <N>`, and returns its long name with it.
fn parse_flag(spelling: &str, default: Option<&str>) -> (String, Flag) {
    let mut long = String::new();
    let mut flag = Flag { default: default.filter(|value| !value.contains(' ')).map(Into::into), ..Flag::default() };
    for word in spelling.split_whitespace().map(|word| word.trim_end_matches(',')) {
        if word.starts_with("--") {
            long = word.into();
        } else if word.starts_with('-') {
            flag.short = Some(word.into());
        } else {
            flag.takes_value = true;
        }
    }
    (long, flag)
}

/// Returns the entries under a heading of the help, each with its continuation lines.
fn help_entries(help: &str, heading: &str) -> Vec<String> {
    let lines = help.lines().skip_while(|line| *line != heading).skip(1);
    let mut entries = Vec::<String>::new();
    for line in lines.take_while(|line| line.is_empty() || line.starts_with(' ')) {
        let text = line.trim_start();
        // clap indents an entry by 2 columns, or by 6 for a flag with no short name. Descriptions are indented more.
        if !text.is_empty() && line.len() - text.len() <= 6 {
            entries.push(text.into());
        } else if let Some(entry) = entries.last_mut() {
            entry.push('\n');
            entry.push_str(text);
        }
    }
    entries
}

/// Returns the value in an annotation such as `[default: 20]`.
fn annotation(entry: &str, label: &str) -> Option<String> {
    let entry = entry.replace('\n', " ");
    Some(entry.split_once(&format!("[{label}: "))?.1.split_once(']')?.0.into())
}

fn keywords(entry: &str) -> Vec<String> {
    let listed = entry.lines().filter_map(|line| line.strip_prefix("- ")?.split(':').next());
    let mut words: Vec<String> = listed.map(Into::into).collect();
    if let Some(values) = annotation(entry, "possible values") {
        words.extend(values.split(", ").map(Into::into));
    }
    if let Some(variable) = annotation(entry, "env") {
        words.push(variable.trim_end_matches('=').into());
    }
    words
}

/// `command` starts with `tidings`.
fn read_help(folder: &Folder, command: &str) -> Help {
    let arguments: Vec<_> = command.split(' ').skip(1).chain(["--help"]).collect();
    let (code, text, errors) = folder.run(&arguments, "");
    assert_eq!(code, 0, "{errors}");
    let mut help = Help::default();
    for entry in help_entries(&text, "Commands:") {
        let name = entry.split_whitespace().next().unwrap();
        if name != "help" {
            help.subcommands.push(format!("{command} {name}"));
        }
    }
    for entry in help_entries(&text, "Arguments:") {
        help.arguments += 1;
        help.keywords.extend(keywords(&entry));
    }
    for entry in help_entries(&text, "Options:") {
        let spelling = entry.lines().next().unwrap().split("  ").next().unwrap();
        let (long, flag) = parse_flag(spelling, annotation(&entry, "default").as_deref());
        if long != "--help" {
            help.flags.insert(long, flag);
            help.keywords.extend(keywords(&entry));
        }
    }
    help
}

fn flag_table(section: &str) -> BTreeMap<String, Flag> {
    let parse_row = |row: Vec<&str>| {
        let default = row[1].strip_prefix('`').and_then(|value| value.strip_suffix('`'));
        parse_flag(&row[0].replace('`', ""), default)
    };
    table_rows(section, "Flag").into_iter().map(parse_row).collect()
}

/// Returns the code spans on the line of a section that starts with this label.
fn labelled_spans<'a>(section: &'a str, label: &str) -> Vec<&'a str> {
    section.lines().filter(|line| line.starts_with(label)).flat_map(code_spans).collect()
}

#[test]
fn every_command_is_documented_with_its_flags_and_an_example() {
    let page = Page::read(PAGE);
    let sections: BTreeMap<_, _> = page.sections().into_iter().collect();
    let shared_section = sections["Shared flags"];
    let shared_flags = flag_table(shared_section);
    let folder = Folder::with(&[]);

    let root = read_help(&folder, "tidings");
    assert_eq!(Vec::from_iter(root.flags.keys()), ["--version"]);
    let mut pending = root.subcommands;
    let mut commands = BTreeSet::new();
    let mut used_shared_flags = BTreeSet::new();
    while let Some(command) = pending.pop() {
        let help = read_help(&folder, &command);
        let section = *sections.get(command.as_str()).unwrap_or_else(|| panic!("{PAGE} lacks `{command}`"));
        let parent_section = sections.get(command.rsplit_once(' ').unwrap().0).copied().unwrap_or_default();

        let mut documented = flag_table(section);
        for name in [section, parent_section].into_iter().flat_map(|text| labelled_spans(text, "Shared flags:")) {
            documented.insert(name.into(), shared_flags[name].clone());
            used_shared_flags.insert(name);
        }
        assert_eq!(documented, help.flags, "the flags of `{command}`, in {PAGE} (left) and in --help (right)");

        let usage = labelled_spans(section, "Usage:")[0].strip_prefix(&command).unwrap();
        assert_eq!(usage.split_whitespace().count(), help.arguments, "the number of arguments of `{command}`");

        for keyword in &help.keywords {
            let is_named = code_spans(section).chain(code_spans(shared_section)).any(|span| span == keyword);
            assert!(is_named, "{PAGE} does not mention `{keyword}` for `{command}`");
        }
        assert!(page.blocks.iter().any(|block| block.text.contains(&command)), "{PAGE} has no example of `{command}`");

        pending.extend(help.subcommands);
        commands.insert(command);
    }
    let headings = sections.keys().filter(|heading| heading.starts_with("tidings ")).map(ToString::to_string);
    assert_eq!(BTreeSet::from_iter(headings), commands, "the commands in {PAGE} (left) and in --help (right)");
    assert_eq!(used_shared_flags, shared_flags.keys().map(String::as_str).collect());
}

#[test]
fn the_documented_exit_codes_are_those_that_commands_return() {
    let folder = Folder::with(&[("oil.toml", "rule = 'oil'"), ("data/tidings.db", "This is not a database.")]);
    let filter = ["match", "--profiles", "oil.toml", "--format", "json"];
    let success = folder.run(&filter, "{\"title\": \"Oil\"}\n");
    let partly_refused = folder.run(&filter, "{\"title\": \"Oil\"}\n{}\n");
    let bad_usage = folder.run(&["match"], "");
    let failed_check = folder.run(&["doctor"], "");
    let returned = [success, partly_refused, bad_usage, failed_check].map(|(code, _, _)| code.to_string());
    let page = Page::read(PAGE);
    let documented: Vec<_> = table_rows(&page.prose, "Code").iter().map(|row| row[0]).collect();
    assert_eq!(documented, returned);
}
