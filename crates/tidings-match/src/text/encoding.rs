//! Detects character encodings, and decodes them to UTF-8.

use std::borrow::Cow;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Returns the encoding indicated by a byte-order mark, or by the zero bytes of UTF-16.
pub fn sniff(start: &[u8]) -> Option<&'static Encoding> {
    Encoding::for_bom(start).map(|(encoding, _)| encoding).or(match start {
        [1..0x80, 0, 1..0x80, 0, ..] => Some(UTF_16LE),
        [0, 1..0x80, 0, 1..0x80, ..] => Some(UTF_16BE),
        _ => None,
    })
}

/// Returns the `charset` that a page or a `Content-Type` header declares.
pub fn declared(start: &[u8]) -> Option<&'static Encoding> {
    let start = start[..start.len().min(1024)].to_ascii_lowercase();
    let label = &start[memchr::memmem::find(&start, b"charset=")? + 8..];
    let label = label.split(|b| b"\"'; />".contains(b)).find(|part| !part.is_empty())?;
    Encoding::for_label_no_replacement(label)
}

/// Decodes a sequence of chunks, each of which ends on a character boundary. A chunk that is valid UTF-8 is read as
/// such. The encoding of the others is guessed from the first of them.
#[derive(Default)]
pub struct GuessingDecoder {
    legacy: Option<&'static Encoding>,
    /// Set once, when an encoding had to be guessed.
    pub warning: Option<String>,
}

impl GuessingDecoder {
    pub fn decode<'a>(&mut self, bytes: &'a [u8]) -> Cow<'a, str> {
        if let Ok(text) = std::str::from_utf8(bytes) {
            return text.into();
        }
        let encoding = *self.legacy.get_or_insert_with(|| {
            let (encoding, warning) = guess(bytes);
            self.warning = warning;
            encoding
        });
        if encoding != UTF_8 {
            return encoding.decode_without_bom_handling(bytes).0;
        }
        let repair = |chunk: std::str::Utf8Chunk| {
            chunk.valid().to_owned() + &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0
        };
        bytes.utf8_chunks().map(repair).collect::<String>().into()
    }
}

/// Guesses the encoding of bytes that are not valid UTF-8, and returns it with a warning unless it was declared. A
/// result of UTF-8 means UTF-8 with stray bytes of Windows-1252.
fn guess(bytes: &[u8]) -> (&'static Encoding, Option<String>) {
    if let Some(encoding) =
        declared(bytes).filter(|encoding| encoding.output_encoding() != UTF_8 && bytes.trim_ascii().starts_with(b"<"))
    {
        return (encoding, None);
    }
    let valid: usize = bytes.utf8_chunks().map(|chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count()).sum();
    let stray: usize = bytes.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
    if valid >= stray {
        return (UTF_8, Some("the text is UTF-8 with some bytes that are not; those were read as Windows-1252".into()));
    }
    // A few accented letters in ASCII text fit many code pages equally well, so the detector needs more than that.
    let is_detectable = stray >= 24
        || bytes.windows(4).any(|run| run.iter().filter(|b| !b.is_ascii()).count() >= 3 && !run[0].is_ascii());
    if !is_detectable {
        return (
            WINDOWS_1252,
            Some("the text is not UTF-8 and its encoding cannot be told; it was read as Windows-1252".into()),
        );
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    let encoding = detector.guess(None, Utf8Detection::Deny);
    (
        encoding,
        Some(format!("the text is not UTF-8; its encoding looks like {}, and it was read as that", encoding.name())),
    )
}

/// Decodes a whole file and converts its line ends to `\n`. Also returns a warning if the encoding had to be guessed.
pub fn decode(bytes: &[u8]) -> (String, Option<String>) {
    let mut guesser = GuessingDecoder::default();
    let text = match sniff(bytes) {
        Some(encoding) if encoding != UTF_8 => encoding.decode(bytes).0,
        _ => guesser.decode(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes)),
    };
    let text = if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into_owned() };
    (text, guesser.warning)
}

#[cfg(test)]
mod tests {
    use encoding_rs::{EUC_KR, GBK, SHIFT_JIS, WINDOWS_1251};

    use super::*;

    #[test]
    fn legacy_code_pages_are_told_apart_and_named() {
        for (encoding, text) in [
            (WINDOWS_1252, "Café in Zürich"),
            (WINDOWS_1251, "Новые санкции вступили в силу"),
            (GBK, "央行宣布下调贷款利率以刺激经济"),
            (SHIFT_JIS, "東京で地震が発生しました"),
            (EUC_KR, "한국은행이 기준금리를 인상했다"),
        ] {
            let (decoded, warning) = decode(&encoding.encode(text).0);
            assert_eq!(decoded, text);
            assert!(warning.unwrap().to_lowercase().contains(&encoding.name().to_lowercase()));
        }
    }

    #[test]
    fn byte_order_marks_and_carriage_returns_are_removed() {
        let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        for bytes in ["\u{feff}aé\r\nb\r".as_bytes().to_vec(), utf16("\u{feff}aé\nb\n")] {
            assert_eq!(decode(&bytes), ("aé\nb\n".to_owned(), None));
        }
        assert_eq!(decode(&utf16("ab é")).0, "ab é");
    }

    #[test]
    fn one_stray_byte_does_not_spoil_the_rest() {
        assert_eq!(decode(b"Z\xc3\xbcrich caf\xe9").0, "Zürich café");
    }
}
