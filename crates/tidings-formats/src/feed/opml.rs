//! Reads and writes OPML, the format in which feed readers exchange subscriptions.

use foldhash::HashSet;
use html5gum::{Token, Tokenizer};

use super::markup::{self, attribute};
use super::{OpmlError, charset, link};

#[derive(Clone, Debug, PartialEq)]
pub struct Outline {
    pub url: String,
    pub title: Option<String>,
}

/// Returns each feed once, ignoring folders. An invalid URL is kept, so that the caller can report it.
///
/// Exports are often not well-formed XML, so an HTML tokenizer reads them. It accepts a bare `&` and names in any case.
pub fn read(bytes: &[u8]) -> Result<Vec<Outline>, OpmlError> {
    let text = charset::decode(bytes, "");
    let mut outlines = Vec::new();
    let mut seen = HashSet::default();
    let mut is_opened = false;
    let mut is_closed = false;
    for token in Tokenizer::new(&text).flatten() {
        match token {
            Token::StartTag(tag) if tag.name == b"opml" => is_opened = true,
            Token::EndTag(tag) if tag.name == b"opml" => is_closed = true,
            Token::StartTag(tag) if tag.name == b"outline" => {
                let Some(address) = attribute(&tag, "xmlurl") else { continue };
                let url = link::parse_user_input(address).map_or_else(|_| address.to_owned(), |(url, _)| url.into());
                // Prefer `text`: the feed reader displayed it, so it holds any name that the user chose.
                let title = attribute(&tag, "text").or(attribute(&tag, "title")).map(markup::line);
                if seen.insert(url.clone()) {
                    outlines.push(Outline { url, title });
                }
            }
            _ => {}
        }
    }
    match (is_opened, is_closed) {
        (false, _) => Err(OpmlError::NotOpml),
        (true, false) => Err(OpmlError::Truncated),
        (true, true) => Ok(outlines),
    }
}

pub fn write(outlines: &[Outline]) -> String {
    let mut opml = String::from(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<opml version=\"2.0\">\n  \
        <head><title>Tidings feeds</title></head>\n  <body>\n",
    );
    for Outline { url, title } in outlines {
        let title = escape(title.as_ref().unwrap_or(url));
        let url = escape(url);
        opml += &format!("    <outline type=\"rss\" text=\"{title}\" title=\"{title}\" xmlUrl=\"{url}\"/>\n");
    }
    opml + "  </body>\n</opml>\n"
}

/// Escapes an attribute's value. Control characters become spaces, because XML cannot represent most of them.
fn escape(text: &str) -> String {
    let text = text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), " ");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(url: &str, title: Option<&str>) -> Outline {
        Outline { url: url.into(), title: title.map(Into::into) }
    }

    #[test]
    fn untidy_exports_give_the_same_list() {
        let text = "<?xml version='1.0' encoding='ISO-8859-1'?>\r\n<opml><head><title/></head><body>\r\n\
            <outline text='Folder'><outline text='Inner'>\r\n\
            <outline text='Café & R&amp;D' xmlUrl='https://a.example/?x=1&copy=2'/></outline></outline>\r\n\
            <!-- <outline xmlUrl='https://gone.example/'/> -->\
            <outline xmlurl=' feed://b.example/rss '/><outline xmlUrl='https://b.example/rss'/></body></opml>";
        let marked = format!("\u{feff}{text}");
        let expected =
            [outline("https://a.example/?x=1&copy=2", Some("Café & R&D")), outline("https://b.example/rss", None)];
        for bytes in [
            text.as_bytes().to_vec(),
            marked.as_bytes().to_vec(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().map(|c| c as u8).collect(),
        ] {
            assert_eq!(read(&bytes).unwrap(), expected);
        }
    }

    #[test]
    fn what_is_written_is_read_back() {
        let outlines = [outline("https://a.example/?a=1&b=2", Some("\"<U>\" &amp; 東京"))];
        assert!(write(&outlines).contains(r#"text="&quot;&lt;U&gt;&quot; &amp;amp; 東京""#));
        assert_eq!(read(write(&outlines).as_bytes()).unwrap(), outlines);
        assert_eq!(read(write(&[]).as_bytes()).unwrap(), []);
    }

    #[test]
    fn errors_name_the_cause() {
        assert!(read(b"<rss></rss>").unwrap_err().to_string().contains("not OPML"));
        assert!(
            read(b"<opml><body><outline xmlUrl='https://a.example/'/>").unwrap_err().to_string().contains("cut short")
        );
    }
}
