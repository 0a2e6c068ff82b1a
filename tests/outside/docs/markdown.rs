//! Reads the subset of Markdown that the manual uses.

use std::fs;
use std::path::{Path, PathBuf};

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

pub struct Page {
    /// The path from the root of the repository.
    pub name: String,
    /// Every line outside the code blocks.
    pub prose: String,
    pub blocks: Vec<Block>,
}

/// A fenced code block.
pub struct Block {
    /// What follows the opening fence, such as `sh` or `text output`.
    pub kind: String,
    pub text: String,
}

impl Page {
    pub fn read(name: &str) -> Self {
        let source = fs::read_to_string(repository().join(name)).unwrap_or_else(|error| panic!("{name}: {error}"));
        let mut page = Self { name: name.into(), prose: String::new(), blocks: Vec::new() };
        let mut open: Option<Block> = None;
        for line in source.split_inclusive('\n') {
            match (line.trim().strip_prefix("```"), &mut open) {
                (Some(kind), None) => open = Some(Block { kind: kind.into(), text: String::new() }),
                (Some(_), Some(_)) => page.blocks.extend(open.take()),
                (None, Some(block)) => block.text.push_str(line),
                (None, None) => page.prose.push_str(line),
            }
        }
        assert!(open.is_none(), "{name}: a code block is never closed");
        page
    }

    /// Returns the README and every page in `docs/`.
    pub fn all() -> Vec<Self> {
        let mut pages = vec![Self::read("README.md")];
        for path in files(&repository().join("docs"), "md") {
            pages.push(Self::read(path.strip_prefix(repository()).unwrap().to_str().unwrap()));
        }
        pages
    }

    /// Returns each heading, with the prose between it and the next heading of any level.
    pub fn sections(&self) -> Vec<(&str, &str)> {
        let sections = self.prose.split("\n#").map(|section| section.split_once('\n').unwrap_or((section, "")));
        sections.map(|(heading, text)| (heading.trim_start_matches('#').trim(), text)).collect()
    }
}

/// Returns the files with this extension in a folder and its subfolders, sorted.
pub fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(files(&path, extension));
        } else if path.extension().is_some_and(|actual| actual == extension) {
            found.push(path);
        }
    }
    found.sort();
    found
}

/// Returns the cells of the body rows of every table whose first column has this heading.
pub fn table_rows<'a>(text: &'a str, first_column: &str) -> Vec<Vec<&'a str>> {
    let header = format!("| {first_column} |");
    let tables = text.split("\n\n").map(str::trim).filter(|paragraph| paragraph.starts_with(&header));
    let rows = tables.flat_map(|table| table.lines().skip(2));
    rows.map(|row| row.trim_matches('|').split('|').map(str::trim).collect()).collect()
}

/// Returns the pieces of text that are between backticks.
pub fn code_spans(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}
