//! English stop words. Ranking, labels and suggestions ignore them, but rules never do.

use std::sync::LazyLock;

use foldhash::HashSet;

use super::{Language, Word};

/// `us` and `who` are left out, because they are also names (US, WHO).
const WORDS: &str = "a about above across after again against all along already also although always am among an and \
    another any anyone anything are around as at be because been before being below between both but by can cannot \
    could did do does doing done down during each either else even ever every few for from had has have having he her \
    here him his how however i if in into is it its itself just many may me might more most much must my neither no \
    nor not now of off often on once one only onto or other our out over per rather said same say shall she should \
    since so some such than that the their them then there therefore these they this those though through thus to too \
    under until up upon very via was we were what when where whether which while whom whose why will with within \
    without would yet you your";

/// Returns whether an English stem is that of a stop word.
pub fn is_stop_word(stem: &str) -> bool {
    static STEMS: LazyLock<HashSet<Word>> =
        LazyLock::new(|| WORDS.split_whitespace().flat_map(|word| Language::ENGLISH.stems_of(word)).collect());
    STEMS.contains(stem)
}
