//! The input formats.

pub(crate) mod json;
pub(crate) mod table;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Shape {
    /// One object, an array, or JSON Lines
    Json,
    /// CSV or TSV, with a header row
    Table,
    /// The whole input is one item
    Text,
    /// The whole input is one page
    Html,
}

impl Shape {
    /// What a file's name says it holds. `.txt` says nothing: spreadsheets save tables as that.
    pub fn of_file(name: &str) -> Option<Self> {
        let name = name.to_lowercase();
        match name.trim_end_matches(".gz").rsplit_once('.')?.1 {
            "json" | "jsonl" | "ndjson" => Some(Self::Json),
            "csv" | "tsv" => Some(Self::Table),
            "html" | "htm" | "xhtml" => Some(Self::Html),
            _ => None,
        }
    }

    pub fn of_media_type(media_type: &str) -> Option<Self> {
        match media_type.split(';').next()?.trim().to_lowercase().as_str() {
            json if json.contains("json") => Some(Self::Json),
            "text/csv" | "text/tab-separated-values" => Some(Self::Table),
            "text/html" | "application/xhtml+xml" => Some(Self::Html),
            _ => None,
        }
    }
}
