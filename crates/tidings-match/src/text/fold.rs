//! Unicode normalization, and the folding of case and accents.

use unicode_normalization::UnicodeNormalization;

use super::Word;

/// Returns whether `c` is ignored in words: a soft hyphen, a joiner, a direction mark, a variation selector, or the
/// Arabic tatweel, which only stretches a word.
pub fn is_invisible(c: char) -> bool {
    matches!(c,
        '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{640}' | '\u{180b}'..='\u{180f}' | '\u{200b}'..='\u{200f}'
        | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}'
        | '\u{e0000}'..='\u{e0fff}')
}

pub fn is_apostrophe(c: char) -> bool {
    matches!(c, '\'' | '’' | '‘' | 'ʼ' | '＇' | '´' | '`')
}

pub fn is_hyphen(c: char) -> bool {
    matches!(c, '-' | '\u{2010}'..='\u{2015}' | '−' | '－')
}

/// Normalizes text to NFKC, with one kind of apostrophe and no invisible characters. Case and accents are kept.
pub fn normalize(text: &str) -> Word {
    if text.is_ascii() && !text.contains('`') {
        return text.into();
    }
    text.chars().filter(|&c| !is_invisible(c)).map(|c| if is_apostrophe(c) { '\'' } else { c }).nfkc().collect()
}

/// Returns [`normalize`]d text in lower case. Accents are kept, because stemmers expect them.
pub fn lower(text: &str) -> Word {
    // `İ` would otherwise become `i` and a combining dot.
    normalize(text).replace('İ', "i").to_lowercase().into()
}

/// Returns the result of [`lower`] without accents.
pub fn fold(text: &str) -> Word {
    if text.is_ascii() && !text.contains('`') {
        let mut word = Word::new(text);
        word.make_ascii_lowercase();
        return word;
    }
    let mut folded = Word::default();
    let mut previous = ' ';
    for c in lower(text).nfd() {
        // й and ї are distinct letters in Russian and Ukrainian, so they keep their marks.
        let is_letter = matches!((previous, c), ('и', '\u{306}') | ('і', '\u{308}'));
        match plain_spelling(c) {
            Some(letters) => folded.push_str(letters),
            None if is_accent(c) && !is_letter => {}
            None => folded.push(c),
        }
        previous = c;
    }
    folded.nfc().collect()
}

/// Returns whether `c` is a mark that writers often omit. The vowel signs of Indic scripts and Thai, and the voicing
/// marks of kana, distinguish words and so do not count.
fn is_accent(c: char) -> bool {
    matches!(c,
        '\u{300}'..='\u{36f}' | '\u{1ab0}'..='\u{1aff}' | '\u{1dc0}'..='\u{1dff}' | '\u{20d0}'..='\u{20ff}'
        | '\u{591}'..='\u{5bd}' | '\u{5bf}'..='\u{5c7}' | '\u{610}'..='\u{61a}' | '\u{64b}'..='\u{65f}' | '\u{670}')
}

/// Returns the usual substitute for a letter that Unicode does not decompose, such as one with a stroke or a ligature.
fn plain_spelling(c: char) -> Option<&'static str> {
    Some(match c {
        'ß' => "ss",
        'æ' => "ae",
        'œ' => "oe",
        'ø' => "o",
        'ł' => "l",
        'đ' | 'ð' => "d",
        'þ' => "th",
        'ħ' => "h",
        'ı' => "i",
        'ς' => "σ",
        'ی' => "ي",
        'ک' => "ك",
        _ => return None,
    })
}

/// Folds a whole value, such as a tag or a source, and collapses its whitespace.
pub fn fold_value(value: &str) -> Word {
    fold(&value.split_whitespace().collect::<Vec<_>>().join(" "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_accents_and_unicode_forms_fold_away() {
        for (text, folded) in [
            ("Zürich", "zurich"),
            ("Zu\u{308}rich", "zurich"),
            ("STRAẞE", "strasse"),
            ("İstanbul", "istanbul"),
            ("Łódź", "lodz"),
            ("ΟΔΟΣ", "οδοσ"),
            ("ﬁnance", "finance"),
            ("ＮＡＴＯ", "nato"),
            ("pipe\u{ad}line", "pipeline"),
            ("ёлка", "елка"),
            ("مُحَمَّد", "محمد"),
        ] {
            assert_eq!(fold(text), folded);
        }
    }

    #[test]
    fn marks_that_spell_another_word_stay() {
        for word in ["мой", "ガ", "काम", "ท่"] {
            assert_eq!(fold(word), word);
        }
    }
}
