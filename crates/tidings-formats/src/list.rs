//! Reads the entries of a named list from a text file or a table.

use crate::ReadError;
use crate::delimited::{Row, rows};

/// Why a table could not be read as a list.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ListError {
    #[error("this table has several columns; head the one that holds the entries `name`")]
    NoHeading,
    #[error("line {line}: a cell that holds {separator:?} needs quotes")]
    TooManyCells { line: usize, separator: char },
    #[error("line {line}: {cause}")]
    Row { line: usize, cause: ReadError },
}

/// The recognised headings for the column of entries, in order of preference.
const HEADINGS: &str = "name names company companies companyname term terms keyword keywords phrase phrases word words entry entries \
    competitor competitors organisation organization brand brands source sources tag tags value values";
/// The heading must be among this many non-blank rows at the start.
const MAX_HEADER_SEARCH_ROWS: usize = 10;
const SEPARATORS: [char; 3] = ['\t', ';', ','];

/// Reads one entry from each line. A line that starts with `# ` is a comment.
pub fn from_lines(text: &str) -> Vec<String> {
    let is_entry =
        |line: &&str| !line.is_empty() && !line.starts_with("# ") && *line != "#" && !line.starts_with("```");
    let entry = |line: &str| {
        let line = line.trim_end_matches([';', '\t']);
        line.strip_prefix('"')
            .and_then(|line| line.strip_suffix('"'))
            .map_or(line.to_owned(), |quoted| quoted.replace("\"\"", "\""))
    };
    text.lines().map(str::trim).filter(is_entry).map(entry).filter(|entry| !entry.is_empty()).collect()
}

/// Reads the column whose heading is `name` or a similar word, or else the list's own name, `list`. A table of one
/// column needs no heading.
pub fn from_table(text: &str, list: &str) -> Result<Vec<String>, ListError> {
    let letters = |cell: &str| cell.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    let rank = |cell: &str| {
        HEADINGS.split_whitespace().chain([letters(list).as_str()]).position(|heading| heading == letters(cell))
    };
    let heading_under = |separator: char| {
        let first =
            rows(text, separator).take(MAX_HEADER_SEARCH_ROWS).filter_map(|(line, cells)| Some((line, cells.ok()?)));
        let headings = first.filter_map(|(line, cells)| {
            let (rank, column) =
                cells.iter().enumerate().filter_map(|(column, cell)| Some((rank(cell)?, column))).min()?;
            Some((rank, line, column, cells.len(), separator))
        });
        headings.min()
    };
    let Some((_, heading, column, columns, separator)) = SEPARATORS.into_iter().filter_map(heading_under).min() else {
        let is_wide = |separator| {
            rows(text, separator).filter(|(_, cells)| cells.as_ref().is_ok_and(|cells| cells.len() > 1)).count() * 2
                > text.lines().count()
        };
        if SEPARATORS.into_iter().any(is_wide) {
            return Err(ListError::NoHeading);
        }
        return Ok(from_lines(text));
    };
    if columns == 1 {
        return Ok(from_lines(&text.lines().skip(heading).collect::<Vec<_>>().join("\n")));
    }
    let entry = |(line, cells): Row| match cells {
        Ok(cells) if cells.len() > columns => Some(Err(ListError::TooManyCells { line, separator })),
        Ok(cells) => {
            cells.into_iter().nth(column).filter(|entry| !entry.is_empty() && !entry.starts_with("```")).map(Ok)
        }
        Err(cause) => Some(Err(ListError::Row { line, cause })),
    };
    rows(text, separator).filter(|(line, _)| *line > heading).filter_map(entry).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_reads_the_same_however_it_was_saved() {
        let expected = ["Acme, Inc.", "Zürich Re"];
        assert_eq!(from_lines("# rivals\n Acme, Inc. \n\nZürich Re"), expected);
        for table in [
            "\"Acme, Inc.\"\nZürich Re\n",
            "Rivals\n\"Acme, Inc.\"\nZürich Re;\n",
            "Our rivals, 2026\n\nTicker;Company name\nACM;Acme, Inc.\n;\nZRE;Zürich Re\n",
            "name,country\n\"Acme, Inc.\",US\nZürich Re,CH",
        ] {
            assert_eq!(from_table(table, "rivals").unwrap(), expected, "{table}");
        }
        assert!(from_table("ACM,Acme\nZRE,Zürich Re\n", "rivals").unwrap_err().to_string().contains("several columns"));
    }
}
