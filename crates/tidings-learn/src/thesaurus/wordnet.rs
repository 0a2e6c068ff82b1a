//! WordNet's database files, searched on disk without loading them.
//!
//! Each part of speech has an index and a list of irregular forms, both sorted by their first field. It also has a data
//! file, whose lines the index refers to by byte offset.

use std::cmp::Reverse;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use foldhash::HashSet;

#[derive(Debug, thiserror::Error)]
pub enum WordNetError {
    #[error("cannot open WordNet's {}", path.display())]
    Open { path: PathBuf, source: io::Error },
    #[error("cannot read {}", path.display())]
    Read { path: PathBuf, source: io::Error },
    /// `location` is a line number, or a byte offset if the lines could not be counted.
    #[error("{}: {location}", path.display())]
    Malformed { path: PathBuf, location: String, source: LineError },
}

/// What is wrong with a line of a WordNet file.
#[derive(Debug, thiserror::Error)]
pub enum LineError {
    #[error("no sense starts at byte {offset}, where the index puts one; install WordNet again")]
    WrongOffset { offset: u64 },
    #[error("the line ends before its {count} words do")]
    MissingWords { count: usize },
    #[error("the line ends before {field}")]
    MissingField { field: &'static str },
    #[error("{field} should be a number, not {found:?}")]
    NotANumber { field: &'static str, found: String },
}

type Result<T, E = WordNetError> = std::result::Result<T, E>;

/// A regular suffix, and its replacement in the base form. WordNet calls this a rule of detachment.
type Detachment = (&'static str, &'static str);

#[rustfmt::skip]
const PARTS_OF_SPEECH: [(&str, &[Detachment]); 4] = [
    ("noun", &[
        ("s", ""), ("ses", "s"), ("xes", "x"), ("zes", "z"), ("ches", "ch"), ("shes", "sh"),
        ("men", "man"), ("ies", "y"),
    ]),
    ("verb", &[("s", ""), ("ies", "y"), ("es", ""), ("ed", "e"), ("ed", ""), ("ing", "e"), ("ing", "")]),
    ("adj", &[("er", ""), ("est", ""), ("er", "e"), ("est", "e")]),
    ("adv", &[]),
];
/// How many senses of a word are used. Rarer senses cause query drift.
const MAX_SENSES: usize = 2;

/// Keeps no file open, so concurrent lookups share no state.
#[derive(Debug)]
pub struct WordNet {
    folder: PathBuf,
}

impl WordNet {
    /// `folder` must contain `index.noun` and the other files, as `/usr/share/wordnet` does on Debian.
    pub fn open(folder: &Path) -> Result<Self> {
        let wordnet = Self { folder: folder.to_owned() };
        for (name, _) in PARTS_OF_SPEECH {
            wordnet.part(name)?;
        }
        Ok(wordnet)
    }

    /// Returns the other words in the commonest senses of `word` and its base forms, in each part of speech.
    ///
    /// First senses come before second senses. Within each rank, the part of speech with the most attested senses is
    /// first.
    pub fn synonyms(&self, word: &str) -> Result<Vec<String>> {
        let word = word.split_whitespace().collect::<Vec<_>>().join("_").to_lowercase();
        let mut senses = Vec::new();
        let mut seen = HashSet::default();
        for (name, detachments) in PARTS_OF_SPEECH {
            let mut part = self.part(name)?;
            for form in part.base_forms(&word, detachments)?.into_iter().chain([word.clone()]) {
                for Entry { attested, offsets } in part.index.find(&form, entry)? {
                    // Only attested senses are in order of frequency.
                    for (rank, &offset) in offsets.iter().take(attested.clamp(1, MAX_SENSES)).enumerate() {
                        let words = part.data.parse(offset, |line| synset(line, offset))?;
                        senses.push(((rank, Reverse(attested)), words));
                    }
                }
                seen.insert(form);
            }
        }
        senses.sort_by_key(|(order, _)| *order);
        let words = senses.into_iter().flat_map(|(_, words)| words);
        Ok(words.filter(|word| seen.insert(word.to_lowercase())).map(|word| word.replace('_', " ")).collect())
    }

    fn part(&self, name: &str) -> Result<PartOfSpeech> {
        let open = |file: String| LineFile::open(self.folder.join(file));
        Ok(PartOfSpeech {
            index: open(format!("index.{name}"))?,
            data: open(format!("data.{name}"))?,
            exceptions: open(format!("{name}.exc"))?,
        })
    }
}

struct PartOfSpeech {
    index: LineFile,
    data: LineFile,
    exceptions: LineFile,
}

impl PartOfSpeech {
    /// Returns the base forms in the exception list, or else the first indexed word that a detachment produces. Only
    /// the first is taken, so that "rates" does not also give "rat".
    fn base_forms(&mut self, word: &str, detachments: &[Detachment]) -> Result<Vec<String>> {
        let listed = self
            .exceptions
            .find(word, |line| Ok(line.split_whitespace().skip(1).map(String::from).collect::<Vec<_>>()))?;
        // "boss" and "us" are not plurals.
        if !listed.is_empty() || word.ends_with("ss") || word.len() <= 2 {
            return Ok(listed.concat());
        }
        for form in detachments.iter().filter_map(|(ending, base)| Some(word.strip_suffix(ending)?.to_owned() + base)) {
            if !self.index.find(&form, entry)?.is_empty() {
                return Ok(vec![form]);
            }
        }
        Ok(Vec::new())
    }
}

struct Entry {
    /// How many of the senses occur in WordNet's tagged texts. Those senses come first in `offsets`.
    attested: usize,
    offsets: Vec<u64>,
}

/// Parses an index line: `lemma part senses pointers pointer… senses attested offset…`.
fn entry(line: &str) -> Result<Entry, LineError> {
    let mut fields = line.split_whitespace();
    let pointers = number(fields.nth(3), 10, "the count of pointers")?;
    let senses = number(fields.nth(pointers), 10, "the count of senses")?;
    let attested = number(fields.next(), 10, "the count of tagged senses")?;
    let offsets = (0..senses).map(|_| Ok(number(fields.next(), 10, "an offset")? as u64)).collect::<Result<_, _>>()?;
    Ok(Entry { attested, offsets })
}

/// Returns the words of a data line: `offset file part words (word id)… …`. An adjective may end in a marker of its
/// position, such as `(p)`, which is removed.
fn synset(line: &str, offset: u64) -> Result<Vec<String>, LineError> {
    let mut fields = line.split_whitespace();
    if fields.next().and_then(|field| field.parse().ok()) != Some(offset) {
        return Err(LineError::WrongOffset { offset });
    }
    let count = number(fields.nth(2), 16, "the count of words")?;
    let bare =
        |word: &str| ["(a)", "(p)", "(ip)"].iter().find_map(|end| word.strip_suffix(end)).unwrap_or(word).to_owned();
    let words: Vec<_> = fields.step_by(2).take(count).map(bare).collect();
    if words.len() != count {
        return Err(LineError::MissingWords { count });
    }
    Ok(words)
}

fn number(text: Option<&str>, radix: u32, field: &'static str) -> Result<usize, LineError> {
    let text = text.ok_or(LineError::MissingField { field })?;
    usize::from_str_radix(text, radix).map_err(|_| LineError::NotANumber { field, found: text.to_owned() })
}

struct LineFile {
    path: PathBuf,
    reader: BufReader<File>,
    bytes: u64,
}

impl LineFile {
    fn open(path: PathBuf) -> Result<Self> {
        let opened = File::open(&path).and_then(|file| Ok((file.metadata()?.len(), file)));
        let (bytes, file) = opened.map_err(|source| WordNetError::Open { path: path.clone(), source })?;
        Ok(Self { path, reader: BufReader::with_capacity(512, file), bytes })
    }

    /// Parses every line whose first field is `key`, found by binary search. The licence at the top of a file is
    /// indented, so it sorts first.
    fn find<T>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, LineError>) -> Result<Vec<T>> {
        let (mut low, mut high) = (0, self.bytes);
        while low < high {
            let middle = low.midpoint(high);
            match self.key_from(middle)? {
                Some((start, found)) if found.as_str() < key => low = start + 1,
                _ => high = middle,
            }
        }
        let mut found = Vec::new();
        while let Some((start, _)) = self.key_from(low)?.filter(|(_, found)| found == key && !key.is_empty()) {
            found.push(self.parse(start, &parse)?);
            low = start + 1;
        }
        Ok(found)
    }

    /// Returns the offset and first field of the first line that starts at or after `offset`.
    fn key_from(&mut self, offset: u64) -> Result<Option<(u64, String)>> {
        let start = match offset.checked_sub(1) {
            Some(before) => before + self.read(before)?.len() as u64,
            None => 0,
        };
        let line = self.read(start)?;
        if line.is_empty() {
            return Ok(None);
        }
        let key = line.split(u8::is_ascii_whitespace).next().unwrap_or_default();
        Ok(Some((start, String::from_utf8_lossy(key).into_owned())))
    }

    fn parse<T>(&mut self, offset: u64, parse: impl Fn(&str) -> Result<T, LineError>) -> Result<T> {
        let line = self.read(offset)?;
        parse(&String::from_utf8_lossy(&line)).map_err(|source| WordNetError::Malformed {
            path: self.path.clone(),
            location: self.location(offset),
            source,
        })
    }

    /// Reads from `offset` up to and including the next line feed.
    fn read(&mut self, offset: u64) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        let failed = |source| WordNetError::Read { path: self.path.clone(), source };
        self.reader.seek(SeekFrom::Start(offset)).map_err(failed)?;
        self.reader.read_until(b'\n', &mut line).map_err(failed)?;
        Ok(line)
    }

    /// Describes `offset` by its line number. This reads the file from the start, so it is only for errors.
    fn location(&mut self, offset: u64) -> String {
        if self.reader.rewind().is_err() {
            return format!("byte {offset}");
        }
        let before = self.reader.by_ref().take(offset).bytes().map_while(Result::ok);
        format!("line {}", 1 + before.filter(|&byte| byte == b'\n').count())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::error::Error;
    use std::fs;

    use tempfile::TempDir;

    use super::*;

    const NOTICE: &str = "  1 Made up for this test.\n  2 Not WordNet.\n";

    /// Writes the files of one part of speech. A word's senses are in the order of `synsets`, and all are attested
    /// except those of "zax".
    fn write(folder: &Path, part: &str, synsets: &[&str], exceptions: &str) {
        let (mut data, mut index) = (NOTICE.to_owned(), NOTICE.to_owned());
        let mut senses = BTreeMap::<_, Vec<_>>::new();
        for synset in synsets {
            let (offset, words) = (format!("{:08}", data.len()), synset.split(' ').collect::<Vec<_>>());
            data += &format!("{offset} 00 x {:02x} {} 0 000 | a gloss\n", words.len(), words.join(" 0 "));
            for word in words {
                senses.entry(word.replace("(p)", "").to_lowercase()).or_default().push(offset.clone());
            }
        }
        for (word, offsets) in senses {
            let (count, attested) = (offsets.len(), if word == "zax" { 0 } else { offsets.len() });
            index += &format!("{word} x {count} 2 @ ~ {count} {attested} {}  \n", offsets.join(" "));
        }
        fs::write(folder.join(format!("index.{part}")), index).unwrap();
        fs::write(folder.join(format!("data.{part}")), data).unwrap();
        fs::write(folder.join(format!("{part}.exc")), exceptions).unwrap();
    }

    fn database() -> TempDir {
        let folder = TempDir::new().unwrap();
        let nouns =
            ["ferry Water_Bus", "ferry crossing", "ferry slip", "zax adze", "zax pick", "a b c d e f g h i j k"];
        write(folder.path(), "noun", &nouns, "zaxen ferry\nzaxen zax\n");
        write(folder.path(), "verb", &["ferry shuttle", "rate judge", "rat inform", "go move"], "went go\n");
        write(folder.path(), "adj", &["calm at_ease(p)"], "");
        write(folder.path(), "adv", &[], "");
        folder
    }

    #[test]
    fn synonyms_come_from_the_commonest_senses_of_base_forms() {
        let folder = database();
        let wordnet = WordNet::open(folder.path()).unwrap();
        let cases: &[(&str, &[&str])] = &[
            ("ferry", &["Water Bus", "shuttle", "crossing"]),
            ("Ferries", &["Water Bus", "shuttle", "crossing"]),
            (" water  bus", &["ferry"]),
            ("zax", &["adze"]),
            ("zaxen", &["Water Bus", "adze", "crossing"]),
            ("went", &["move"]),
            ("rates", &["judge"]),
            ("calmest", &["at ease"]),
            ("a", &["b", "c", "d", "e", "f", "g", "h", "i", "j", "k"]),
        ];
        for (word, expected) in cases {
            assert_eq!(wordnet.synonyms(word).unwrap(), *expected, "{word}");
        }
        for unknown in ["", "1", "ing", "ferr", "zzz", "渡し船"] {
            assert!(wordnet.synonyms(unknown).unwrap().is_empty(), "{unknown}");
        }
    }

    #[test]
    fn errors_name_the_file_the_line_and_the_cause() {
        let folder = database();
        let wordnet = WordNet::open(folder.path()).unwrap();
        let error = |file, text: &str, word| {
            fs::write(folder.path().join(file), format!("{NOTICE}{text}")).unwrap();
            let error = wordnet.synonyms(word).unwrap_err();
            format!("{error}: {}", error.source().unwrap())
        };
        assert!(error("data.adj", "moved\n", "calm").contains("data.adj: line 3: no sense starts at byte"));
        assert!(
            error("index.adv", "far r 1 0\n", "far")
                .ends_with("index.adv: line 3: the line ends before the count of senses")
        );
        fs::remove_file(folder.path().join("verb.exc")).unwrap();
        assert!(WordNet::open(folder.path()).unwrap_err().to_string().ends_with("verb.exc"));
    }
}
