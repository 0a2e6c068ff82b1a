//! Decodes a fetched document, whose declarations of its encoding may conflict or be wrong.

use encoding_rs::{Encoding, ISO_2022_JP, UTF_8};
use tidings_match::text::encoding;

/// Decodes by the first of these that applies: a byte-order mark, the `Content-Type`, the XML declaration, `<meta>`, a
/// guess. Valid UTF-8 overrides a declared encoding, because text is hardly ever valid UTF-8 by accident.
pub fn decode(bytes: &[u8], content_type: &str) -> String {
    let labels = [encoding::declared(content_type.as_bytes()), xml_declared(bytes), encoding::declared(bytes)];
    let legacy = labels.into_iter().flatten().find(|label| label.output_encoding() != UTF_8);
    let is_utf8 = std::str::from_utf8(bytes).is_ok();
    // ISO-2022-JP uses only ASCII bytes, so it is always valid UTF-8 too.
    match legacy.filter(|label| encoding::sniff(bytes).is_none() && (!is_utf8 || *label == ISO_2022_JP)) {
        Some(label) => label.decode(bytes).0.into_owned(),
        None => encoding::decode(bytes).0,
    }
}

fn xml_declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?.split(|b| *b == b'>').next()?;
    let value = &declaration[memchr::memmem::find(declaration, b"encoding")?..];
    Encoding::for_label_no_replacement(value.split(|b| b"\"'".contains(b)).nth(1)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn declared_encodings_apply_in_order_unless_the_bytes_contradict_them() {
        // The byte A4 is € in Latin-9, ¤ in Latin-1 and Є in ISO-8859-5.
        for (bytes, content_type, end) in [
            (&b"<?xml version='1.0' encoding = 'ISO-8859-15'?>\xa4"[..], "text/xml", "€"),
            (b"<?xml version='1.0' encoding='ISO-8859-15'?>\xa4", "text/xml; charset=iso-8859-5", "Є"),
            (b"<?xml version='1.0' encoding='ISO-8859-15'?>\xa4", "text/xml; charset=utf-8", "€"),
            (b"<meta charset=iso-8859-5>\xa4", "text/html", "Є"),
            (b"\xff\xfe\xac\x20", "text/xml; charset=iso-8859-5", "€"),
            (b"\xe2\x82\xac", "text/xml; charset=iso-8859-1", "€"),
            (b"\x1b$BF|\x1b(B", "text/html; charset=iso-2022-jp", "日"),
            (b"a\xa4", "", "¤"),
        ] {
            assert!(decode(bytes, content_type).ends_with(end), "{content_type}: {end}");
        }
    }
}
