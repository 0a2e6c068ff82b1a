//! Items from the files named on the command line.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use encoding_rs::Encoding;
use tidings_formats::{Hints, ReadError, Reader, Record, Shape};
use tidings_match::item::{Item, Mapping};

use super::{complain, misuse, warn};

#[derive(Args, Default)]
pub struct Inputs {
    /// Files of items, or folders of them: JSON, JSON Lines, CSV, TSV, text or HTML, gzipped or not [default: standard input]
    #[arg(value_name = "ITEMS")]
    pub paths: Vec<PathBuf>,
    /// What the input holds, where its name and first lines would mislead
    #[arg(long, value_name = "SHAPE")]
    format: Option<Shape>,
    /// The input's encoding, such as windows-1251, where it is not UTF-8 and has no byte-order mark
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("use a name such as windows-1252, shift_jis, gbk or euc-kr")
}

/// Records that follow each other in one file.
pub struct Stretch {
    pub name: String,
    pub records: Vec<Record>,
}

/// Says what is wrong with a record, or odd about its item.
pub fn report(name: &str, line: usize, outcome: Result<&Item, &ReadError>, warned: &mut usize) {
    const WARNINGS_SHOWN: usize = 5;
    match outcome {
        Ok(item) if *warned < WARNINGS_SHOWN => {
            *warned +=
                usize::from(item.date_warning().map(|warning| warn(format_args!("{name}:{line}: {warning}"))).is_some())
        }
        Ok(_) => {}
        Err(reason) => complain(format_args!("{name}:{line}: {reason}")),
    }
}

impl Inputs {
    /// Fails at once if a file is missing, so that nothing is half done.
    pub fn open<'a>(&'a self, mapping: &'a Mapping) -> Result<impl Iterator<Item = Stretch> + Send + 'a> {
        let mut files = Vec::new();
        for path in &self.paths {
            let expand = || match path {
                _ if path == Path::new("-") || !path.metadata()?.is_dir() => Ok(vec![path.clone()]),
                folder => crate::files::files_in(folder, |_| true),
            };
            files.extend(expand().map_err(|error: io::Error| misuse(format!("{}: {error}", path.display())))?);
        }
        files.extend(self.paths.is_empty().then(|| "-".into()));
        Ok(files.into_iter().flat_map(move |file| self.read(&file, mapping)))
    }

    fn read<'a>(&self, file: &Path, mapping: &'a Mapping) -> impl Iterator<Item = Stretch> + Send + use<'a> {
        let is_stdin = file == Path::new("-");
        let name = if is_stdin { "stdin".to_owned() } else { file.display().to_string() };
        let bytes: Box<dyn Read + Send> = match (!is_stdin).then(|| File::open(file)) {
            None => Box::new(io::stdin()),
            Some(Ok(file)) => Box::new(file),
            Some(Err(error)) => Box::new(Unreadable(Some(error))),
        };
        let hints = Hints {
            shape: self.format.or(Shape::of_file(&name)),
            encoding: self.encoding,
            name: (!is_stdin).then(|| name.clone()),
            limit: None,
        };
        let mut reader = Reader::new(bytes, hints, mapping);
        std::iter::from_fn(move || {
            let records = reader.next_records()?;
            reader
                .take_warning()
                .inspect(|warning| warn(format_args!("{name}: {warning}; if that is wrong, give --encoding")));
            Some(Stretch { name: name.clone(), records })
        })
    }
}

/// A file that would not open, which is then refused like any other that cannot be read.
struct Unreadable(Option<io::Error>);

impl Read for Unreadable {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.take().map_or(Ok(0), Err)
    }
}
