//! Makes untrusted text and links safe to show in a message.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tidings_match::text::shorten;
use url::{Host, Position, Url};

/// This character is invisible, but it ends a word for clients that look for mentions and links.
pub const ZERO_WIDTH_SPACE: char = '\u{200b}';

/// The characters that would end a link in some channel's markup.
const DELIMITERS: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'|')
    .add(b'(')
    .add(b')')
    .add(b'[')
    .add(b']')
    .add(b'\\')
    .add(b'`');

/// Returns one line of at most `limit` characters, without bidirectional overrides or characters that XML forbids.
pub fn single_line(text: &str, limit: usize) -> String {
    let is_gap = |c: char| c.is_whitespace() || c.is_control();
    let is_banned = |c| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}');
    let text = text.replace(is_banned, "");
    shorten(&text.split(is_gap).filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" "), limit)
}

/// Inserts zero-width spaces, so that the text looks the same but no client finds a mention, channel, command or link
/// in it. Escaping cannot prevent that.
pub fn defang(text: &str) -> String {
    let mut result = String::with_capacity(text.len());
    let mut previous = ' ';
    let mut dotted = false;
    for (c, next) in text.chars().zip(text.chars().skip(1).chain([' '])) {
        result.push(c);
        let is_live = match c {
            '@' | '#' => next != ' ',
            ':' => next != ' ' && !next.is_ascii_digit(),
            '/' => !previous.is_alphanumeric() && next.is_ascii_alphanumeric(),
            // One dot before a digit is a decimal point; several may be an IP address.
            '.' => next.is_alphabetic() || dotted && next.is_ascii_digit(),
            _ => false,
        };
        if is_live {
            result.push(ZERO_WIDTH_SPACE);
        }
        previous = c;
        dotted = c == '.' || dotted && c != ' ';
    }
    result
}

/// Keeps text at the start of a line from opening a Markdown heading, list or rule.
pub fn escape_line_start(text: String) -> String {
    if text.starts_with(|c: char| c.is_ascii() && !c.is_ascii_alphabetic()) {
        format!("{ZERO_WIDTH_SPACE}{text}")
    } else {
        text
    }
}

/// Escapes `&`, `<` and `>`, the three entities that both Slack and Telegram decode.
pub fn escape_html(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Returns an http or https URL as ASCII that cannot break out of a link, or `None` for anything else.
pub fn safe_url(url: &str) -> Option<String> {
    let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
    if let Host::Domain(name) = url.host()?
        && !name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
    {
        return None;
    }
    let [before, after] =
        [&url[..Position::BeforeHost], &url[Position::AfterHost..]].map(|part| utf8_percent_encode(part, DELIMITERS));
    Some(format!("{before}{}{after}", url.host_str()?))
}

/// Returns the length in UTF-16 code units. That is never less than the number of characters, so it is safe whichever
/// of the two a service counts.
pub fn utf16_len(text: &str) -> usize {
    text.encode_utf16().count()
}

/// Returns a server's error message as one short line. Each word that holds a slash or a part of `secrets` becomes `…`.
pub fn redacted(message: &str, secrets: &str) -> String {
    fn runs(text: &str) -> impl Iterator<Item = &str> {
        text.split(|c: char| !c.is_alphanumeric()).filter(|run| !run.is_empty())
    }
    // A short part of a secret may occur inside an ordinary word, so it counts only when it stands alone.
    let repeats = |word: &str, part: &str| part.len() >= 6 && word.contains(part) || runs(word).any(|run| run == part);
    let is_secret = |word: &str| word.contains('/') || runs(secrets).any(|part| repeats(word, part));
    let words: Vec<_> = message.split_whitespace().map(|word| if is_secret(word) { "…" } else { word }).collect();
    single_line(&words.join(" "), 200)
}
