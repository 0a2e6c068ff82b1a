//! Escapes markup that a feed has written unescaped inside a title or a description.
//!
//! `feed_rs` drops the text inside such child elements, and rejects the whole feed for an unclosed `<br>`.

use quick_xml::escape::partial_escape;

/// The elements that hold human-readable text.
const TEXT_ELEMENTS: &str = "title subtitle description summary content content:encoded dc:title dc:description \
    media:title media:description itunes:title itunes:subtitle itunes:summary atom:title atom:summary atom:content";
const CDATA: (&str, &str) = ("<![CDATA[", "]]>");
const COMMENT: (&str, &str) = ("<!--", "-->");

/// Rewrites each text element that has child elements as one that holds the same markup, escaped.
pub fn escape_markup(xml: &str) -> String {
    let mut escaped = String::with_capacity(xml.len());
    let mut rest = xml;
    while let Some(start) = next_tag(rest) {
        let Some(length) = rest[start..].find('>') else { break };
        let before = &rest[..start];
        let tag = &rest[start..=start + length];
        let inside = &rest[start + tag.len()..];
        let name = tag[1..].split(|c: char| c.is_whitespace() || c == '>').next().unwrap_or_default();
        if tag.ends_with("/>") || !TEXT_ELEMENTS.split(' ').any(|known| known == name) {
            escaped.extend([before, tag]);
            rest = inside;
            continue;
        }
        let Some(end) = end_of(name, inside) else { break };
        let content = &inside[..end];
        if next_tag(content).is_none() || declares_xml(tag) {
            escaped.extend([before, tag, content]);
        } else {
            // RSS has no `type` attribute, so the leading `<p>` is what makes `markup::visible_if_html` treat this as
            // HTML.
            let html = format!("<p>{}", content.replace(CDATA.0, "").replace(CDATA.1, ""));
            escaped.extend([before, &format!("<{name} type=\"html\">"), &partial_escape(html.as_str())]);
        }
        rest = &inside[end..];
    }
    escaped + rest
}

/// Returns the offset of the next `<` outside CDATA sections and comments.
fn next_tag(xml: &str) -> Option<usize> {
    let mut at = 0;
    loop {
        at += xml[at..].find('<')?;
        match [CDATA, COMMENT].into_iter().find(|(open, _)| xml[at..].starts_with(open)) {
            Some((_, close)) => at += xml[at..].find(close)?,
            None => return Some(at),
        }
    }
}

/// Returns the offset of the element's end tag, or `None` if the entry or the feed ends first.
fn end_of(name: &str, inside: &str) -> Option<usize> {
    let mut at = 0;
    loop {
        at += next_tag(&inside[at..])?;
        let closes = |name: &str| {
            let after = inside[at..].strip_prefix("</").and_then(|tag| tag.strip_prefix(name));
            after.is_some_and(|after| after.trim_start().starts_with('>'))
        };
        if closes(name) {
            return Some(at);
        }
        if closes("item") || closes("entry") {
            return None;
        }
        at += 1;
    }
}

/// Whether the tag declares a type such as `xhtml`, whose child elements `feed_rs` reads correctly.
fn declares_xml(tag: &str) -> bool {
    let value = tag.split_once("type=").and_then(|(_, rest)| rest.split(['"', '\'']).nth(1));
    value.is_some_and(|value| value.contains("xhtml") || value.ends_with("xml"))
}
