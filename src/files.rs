//! Profiles and lists on disk.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde_json::Value;
use tidings_formats::{Hints, Reader, Shape, typed};
use tidings_match::item::Mapping;
use tidings_match::text::encoding;

use crate::profile::{Profile, check_id};

/// The largest TOML file or list.
const MAX_BYTES: u64 = 64 << 20;

/// Where in which file a profile stands.
#[derive(Clone, Copy)]
pub struct Location<'a> {
    pub file: &'a Path,
    /// For a file of many profiles.
    pub line: Option<usize>,
}

impl Location<'_> {
    /// A message about the profile `id`, which may be empty if not even that could be read.
    pub fn message(&self, id: &str, cause: impl fmt::Display) -> String {
        match self.line {
            Some(line) if id.is_empty() => format!("{}:{line}: {cause}", self.file.display()),
            Some(line) => format!("{}:{line}: profile {id}: {cause}", self.file.display()),
            None => format!("{}: {cause}", self.file.display()),
        }
    }
}

pub enum Entry<'a> {
    Profile(Location<'a>, Box<Profile>),
    Error(String),
    Warning(String),
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

pub fn stem(path: &Path) -> String {
    path.file_stem().unwrap_or_default().to_string_lossy().into_owned()
}

/// The files of `folder` in order of name, less the hidden ones that editors and spreadsheets leave.
pub fn files_in(folder: &Path, wanted: impl Fn(&Path) -> bool) -> io::Result<Vec<PathBuf>> {
    let mut files = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    files.retain(|file| wanted(file) && !stem(file).starts_with(['.', '~', '#']) && !file.is_dir());
    files.sort();
    Ok(files)
}

/// `path` itself, or the profile files in it.
pub fn profile_files(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !fs::metadata(path)?.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    files_in(path, |file| extension(file) == "toml" || Shape::of_file(&file.to_string_lossy()) == Some(Shape::Json))
}

/// The lists in the `lists` folder in or beside `path`.
pub fn list_files(path: &Path) -> io::Result<Vec<PathBuf>> {
    let folder = if path.is_dir() { path.join("lists") } else { path.with_file_name("lists") };
    if !folder.is_dir() {
        return Ok(Vec::new());
    }
    files_in(&folder, |file| matches!(extension(file).as_str(), "txt" | "csv" | "tsv" | "list"))
}

/// A file's text, and a warning if its encoding had to be guessed.
pub fn read_text(path: &Path) -> io::Result<(String, Option<String>)> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(io::Error::other("the file is over the limit of 64 MiB"));
    }
    Ok(encoding::decode(&bytes))
}

/// As [`read_text`], less what pasting from a web page adds: a code fence, and no-break spaces outside strings.
pub fn read_toml(path: &Path) -> io::Result<(String, Option<String>)> {
    let (text, warning) = read_text(path)?;
    if text.parse::<toml::Table>().is_ok() {
        return Ok((text, warning));
    }
    let mend = |line: &str| {
        let (key, value) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
        if line.starts_with("```") { "\n".to_owned() } else { format!("{}{value}\n", key.replace('\u{a0}', " ")) }
    };
    Ok((text.lines().map(mend).collect(), warning))
}

pub fn read_json(path: &Path) -> Result<Value, String> {
    let text = read_text(path).map_err(|error| error.to_string());
    let value = text.and_then(|(text, _)| serde_json::from_str(&text).map_err(|error| format!("not JSON: {error}")));
    value.map_err(|cause| format!("{}: {cause}", path.display()))
}

pub fn read_list(path: &Path) -> Result<(Vec<String>, Option<String>), String> {
    let read = || {
        check_id(&stem(path))?;
        let (text, warning) = read_text(path).map_err(|error| error.to_string())?;
        let is_table = matches!(extension(path).as_str(), "csv" | "tsv")
            || text.trim().lines().take(3).any(|line| line.trim().contains('\t'));
        let entries = if is_table {
            tidings_formats::list::of_table(&text, &stem(path))?
        } else {
            tidings_formats::list::of_lines(&text)
        };
        Ok((entries, warning.map(|warning| format!("{}: {warning}", path.display()))))
    };
    read().map_err(|cause: String| format!("{}: {cause}", path.display()))
}

/// Hands each profile over as it is read, so that a million need not be held at once.
pub fn read_profiles<'a>(file: &'a Path, mut take: impl FnMut(Entry<'a>)) {
    let whole = Location { file, line: None };
    let entry = |location: Location<'a>, value: Result<Value, String>| {
        let id = value.as_ref().ok().and_then(|value| value.get("id")?.as_str()).unwrap_or_default();
        match value.as_ref().map_err(String::clone).and_then(typed::<Profile>) {
            Ok(profile) => Entry::Profile(location, Box::new(profile)),
            Err(cause) => Entry::Error(location.message(id, cause)),
        }
    };
    let warning = if extension(file) == "toml" {
        let (value, warning) = read_toml(file)
            .map_or_else(|error| (Err(error.to_string()), None), |(text, warning)| (from_toml(&text, file), warning));
        take(entry(whole, value));
        warning
    } else {
        let opened = File::open(file).inspect_err(|error| take(Entry::Error(whole.message("", error))));
        let mapping = Mapping::default();
        opened.ok().and_then(|bytes| {
            let mut reader = Reader::new(bytes, Hints { shape: Some(Shape::Json), ..Hints::default() }, &mapping);
            for record in std::iter::from_fn(|| reader.next_records()).flatten() {
                let location = Location { file, line: Some(record.line) };
                take(entry(
                    location,
                    record.into_value().map(|value| with_id(value, (extension(file) == "json").then(|| stem(file)))),
                ));
            }
            reader.take_warning()
        })
    };
    warning.inspect(|warning| take(Entry::Warning(whole.message("", warning))));
}

/// Gives a profile the id `fallback` if it has none, and reads a numeric one as its digits.
fn with_id(mut value: Value, fallback: Option<String>) -> Value {
    let id = match value.get("id") {
        Some(Value::Number(number)) => Some(number.to_string()),
        Some(_) => None,
        None => fallback,
    };
    value.as_object_mut().zip(id).map(|(fields, id)| fields.insert("id".into(), id.into()));
    value
}

fn from_toml(text: &str, file: &Path) -> Result<Value, String> {
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| error.to_string().trim_end().to_owned())?;
    let value = with_id(to_json(table.into()), Some(stem(file)));
    if value["id"] != stem(file) {
        return Err(format!(
            "a TOML profile takes its id from the file's name; remove `id` or make it \"{}\"",
            stem(file)
        ));
    }
    Ok(value)
}

fn to_json(value: toml::Value) -> Value {
    match value {
        toml::Value::Table(table) => table.into_iter().map(|(key, value)| (key, to_json(value))).collect(),
        toml::Value::Array(values) => values.into_iter().map(to_json).collect(),
        toml::Value::Datetime(time) => time.to_string().into(),
        scalar => serde_json::to_value(scalar).unwrap_or_default(),
    }
}
