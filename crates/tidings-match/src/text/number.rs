//! Parses numbers in the formats that people and spreadsheets use.

use super::fold::normalize;

/// Reads `15.5`, `1e3`, `1,234.5`, `1.234,5`, `12,5`, `1 234`, `$15`, `15 USD` and `15%`.
///
/// A lone full stop is a decimal point. A lone comma is one too, unless exactly three digits follow.
pub fn parse(text: &str) -> Option<f64> {
    if let Ok(number) = text.trim().parse::<f64>() {
        return number.is_finite().then_some(number);
    }
    if text.len() > 64 {
        return None;
    }
    let text = normalize(text).replace('−', "-");
    let text = text.trim();
    let (sign, text) = text.strip_prefix('-').map_or((1.0, text), |rest| (-1.0, rest));
    let text = text.trim_start_matches(is_currency).trim_start();
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && !".,' ".contains(c)).unwrap_or(text.len()));
    // Only a currency or a percent sign may follow, so that "5k" and "2 million" are not read as 5 and 2.
    let is_unit = unit.chars().all(|c| is_currency(c) || c == '%')
        || unit.len() == 3 && unit.bytes().all(|b| b.is_ascii_uppercase());
    let digits = digits.trim_end();
    let point = digits.rfind(['.', ',']).filter(|&at| {
        let mark = &digits[at..=at];
        let grouping =
            mark == "," && digits.len() - at == 4 && !digits.starts_with('0') && !digits.contains(['.', ' ', '\'']);
        digits.matches(mark).count() == 1 && !grouping
    });
    let (whole, fraction) = point.map_or((digits, "0"), |at| (&digits[..at], &digits[at + 1..]));
    let groups: Vec<_> = whole.split(['.', ',', '\'', ' ']).collect();
    let grouped = groups[1..].iter().all(|group| group.len() == 3);
    let number: f64 = format!("{}.{fraction}", groups.concat()).parse().ok()?;
    (is_unit && grouped && !whole.is_empty()).then_some(sign * number)
}

pub fn is_currency(c: char) -> bool {
    matches!(c, '$' | '¢'..='¥' | '฿' | '\u{20a0}'..='\u{20cf}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn local_spellings_give_the_same_number() {
        for text in [
            "1234.5",
            " 1.2345E+03",
            "1,234.5",
            "1.234,5",
            "1\u{a0}234,5",
            "1'234.50",
            "$1,234.50",
            "1234,5 €",
            "1234.5 USD",
            "１２３４.５",
        ] {
            assert_eq!(parse(text), Some(1234.5), "{text}");
        }
        assert_eq!(parse("1,234"), Some(1234.0));
        assert_eq!(parse("0,125"), Some(0.125));
        assert_eq!(parse("−3%"), Some(-3.0));
    }

    #[test]
    fn what_is_not_one_number_is_none() {
        for text in ["", "NaN", "inf", "n/a", "5k", "1.2.3", "10.0.0.1", "2026-03-02", "$", "1 2"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
