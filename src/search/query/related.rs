//! Finding terms related to a query, for query expansion and suggestions. Each [`Source`] is one method, and their
//! results are merged.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Serialize};
use tidings_learn::cluster::{Method, clusters};
use tidings_learn::rank::expansion::{self, CooccurrenceThesaurus, LatentSpace, ThesaurusClasses};
use tidings_learn::rank::indexed_text::{TermId, WeightedTerms};
use tidings_learn::thesaurus::{Synonyms, WordNet};
use tidings_match::rule::{Clause, Requirement};
use tidings_match::text::{Format, Language, TokenizedText};
use utoipa::ToSchema;

use super::{Searcher, invalid_query, texts};

/// Local analysis uses this many of the top results.
const LOCAL_SAMPLE_ITEMS: usize = 20;
/// Global analysis uses a sample of this many items.
const GLOBAL_SAMPLE_ITEMS: usize = 2000;
/// The sample is spread evenly over this many of the latest items.
const GLOBAL_SAMPLE_WINDOW: usize = 100_000;
/// The statistical thesaurus clusters a sample of this many items.
const CLUSTERED_SAMPLE_ITEMS: usize = 1000;
const CLASS_SIMILARITY: f32 = 0.2;
const MAX_SEEDS: usize = 40;
const MAX_SYNONYMS_PER_SEED: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = SuggestionSource)]
pub enum Source {
    Association,
    Metric,
    Scalar,
    /// Local context analysis.
    Context,
    /// Qiu and Frei's similarity thesaurus.
    Similarity,
    /// Crouch and Yang's statistical thesaurus.
    Statistical,
    Dice,
    /// Mutual information.
    Information,
    Lsi,
    Synonyms,
    Wordnet,
    History,
}

impl Source {
    /// The default sources: those that `docs/search.md` shows to help, and the user's own synonyms and history.
    pub const DEFAULTS: [Self; 5] = [Self::Context, Self::Lsi, Self::Similarity, Self::Synonyms, Self::History];
}

/// The synonym file and the WordNet database, if the settings name them.
#[derive(Default)]
pub struct Thesauri {
    synonyms: Option<(Language, Synonyms)>,
    wordnet: Option<WordNet>,
}

/// Returns the key under which a phrase's synonyms are stored: its stems, joined by spaces.
fn key(phrase: &str, language: Language) -> String {
    let passage = TokenizedText::new(phrase, Format::Text);
    (0..passage.tokens.len()).filter_map(|at| passage.stems(at, language).pop()).collect::<Vec<_>>().join(" ")
}

impl Thesauri {
    /// Returns the thesauri, and a warning if the synonym file's encoding is uncertain.
    pub fn load(synonyms: Option<&Path>, wordnet: Option<&Path>, language: Language) -> Result<(Self, Option<String>)> {
        let mut warning = None;
        let mut thesauri = Self::default();
        if let Some(path) = synonyms {
            let name = || format!("`synonyms`: {}", path.display());
            let (text, encoding_warning) = crate::files::read_text(path).with_context(name)?;
            warning = encoding_warning.map(|warning| format!("{}: {warning}", name()));
            let parsed = Synonyms::parse(&text, |phrase| key(phrase, language));
            thesauri.synonyms = Some((language, parsed.map_err(|cause| anyhow!("{}: {cause}", name()))?));
        }
        if let Some(path) = wordnet {
            thesauri.wordnet = Some(WordNet::open(path).context("`wordnet`")?);
        }
        Ok((thesauri, warning))
    }
}

/// The models for global analysis. Each is built from a sample of the stored items when it is first needed.
#[derive(Default)]
pub struct Models {
    thesaurus: Option<CooccurrenceThesaurus>,
    classes: Option<ThesaurusClasses>,
    latent: Option<LatentSpace>,
}

/// A word or phrase of a query, as written. If it comes from a rule, the second value is its index among the rule's
/// positive terms.
pub type Seed = (String, Option<usize>);

pub struct Related {
    pub phrase: String,
    pub terms: Vec<TermId>,
    /// The sum of the weights that its sources gave it. A statistical source gives its best term 1.
    pub weight: f32,
    pub sources: Vec<Source>,
    /// If this is a synonym of a term of the rule, that term's index among the rule's positive terms.
    pub of: Option<usize>,
}

impl Searcher<'_> {
    /// Returns the phrases to look up in the thesauri: each run of one to three words of `text`, and each term of the
    /// rule.
    pub(super) fn seeds(&self, text: Option<&str>, rule: Option<(&Clause, &str)>) -> Vec<Seed> {
        let words: Vec<_> = text.unwrap_or_default().split_whitespace().take(MAX_SEEDS).collect();
        let runs = (1..=3).rev().flat_map(|length| words.windows(length)).map(|run| (run.join(" "), None));
        let terms = rule.into_iter().flat_map(|(rule, written)| rule.positive_term_texts(written)).take(MAX_SEEDS);
        let terms = terms.enumerate().map(|(at, spelling)| (spelling.to_owned(), Some(at)));
        runs.chain(terms).collect()
    }

    /// Returns the related terms from all of `sources`, best first. `found` is the query's ranked result.
    pub(super) fn related(
        &mut self,
        query: &WeightedTerms,
        found: &[(u64, f32)],
        seeds: &[Seed],
        sources: &[Source],
    ) -> Result<Vec<Related>> {
        let mut all: Vec<Related> = Vec::new();
        for &source in sources {
            if self.is_exhausted() {
                break;
            }
            let candidates = match source {
                Source::Synonyms | Source::Wordnet => self.synonyms(source, query, seeds)?,
                _ => {
                    let terms = self.computed_terms(source, query, found)?;
                    self.terms.load_frequencies(terms.iter().map(|(term, _)| *term), &self.index)?;
                    let terms: Vec<_> =
                        terms.into_iter().filter(|(term, _)| self.terms.is_informative(*term)).collect();
                    let related = |&(term, weight): &(TermId, f32)| {
                        let phrase = self.terms.spelling(term);
                        let weight = weight / terms[0].1;
                        Related { phrase, terms: vec![term], weight, sources: vec![source], of: None }
                    };
                    terms.iter().map(related).collect()
                }
            };
            for one in candidates {
                match all.iter_mut().find(|known| known.terms == one.terms) {
                    Some(known) if known.sources.contains(&source) => {}
                    Some(known) => {
                        known.weight += one.weight;
                        known.of = known.of.or(one.of);
                        known.sources.push(source);
                    }
                    None => all.push(one),
                }
            }
        }
        all.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        Ok(all)
    }

    /// Returns the related terms from a source that computes them, from items or from the query history.
    fn computed_terms(&mut self, source: Source, query: &WeightedTerms, found: &[(u64, f32)]) -> Result<WeightedTerms> {
        let statistics = &self.terms.statistics;
        let query: WeightedTerms = query.iter().map(|(term, weight)| (*term, weight * statistics.idf(*term))).collect();
        let Models { thesaurus, classes, latent } = &self.models;
        let numbers = match source {
            Source::Association | Source::Metric | Source::Scalar | Source::Context => {
                found.iter().take(LOCAL_SAMPLE_ITEMS).map(|(number, _)| *number).collect()
            }
            Source::Similarity | Source::Dice | Source::Information if thesaurus.is_none() => {
                self.global_sample(GLOBAL_SAMPLE_ITEMS)?
            }
            Source::Statistical if classes.is_none() => self.global_sample(CLUSTERED_SAMPLE_ITEMS)?,
            Source::Lsi if latent.is_none() => self.global_sample(GLOBAL_SAMPLE_ITEMS)?,
            _ => Vec::new(),
        };
        let sample = self.sample(numbers)?;
        let texts = texts(&sample);
        let Models { thesaurus, classes, latent } = &mut self.models;
        let new = || CooccurrenceThesaurus::new(&texts);
        Ok(match source {
            Source::Association => expansion::association(&query, &texts),
            Source::Metric => expansion::metric(&query, &texts),
            Source::Scalar => expansion::scalar(&query, &texts),
            Source::Context => expansion::local_context(&query, &texts, |term| self.terms.statistics.idf(term)),
            Source::Similarity => thesaurus.get_or_insert_with(new).similar(&query),
            Source::Dice => thesaurus.get_or_insert_with(new).dice(&query),
            Source::Information => thesaurus.get_or_insert_with(new).mutual_information(&query),
            Source::Statistical => {
                let vectors: Vec<_> = texts.iter().map(|text| self.terms.vector(text)).collect();
                let made = || ThesaurusClasses::new(&texts, &clusters(&vectors, Method::Complete, CLASS_SIMILARITY));
                classes.get_or_insert_with(made).related(&query)
            }
            Source::Lsi => latent.get_or_insert_with(|| LatentSpace::new(&texts)).related(&query),
            Source::History => {
                let past = self.store.query_history(self.config.user)?;
                let past: Vec<_> =
                    past.iter().map(|text| self.terms.analyse(&[TokenizedText::new(text, Format::Text)])).collect();
                expansion::from_history(&query, &Vec::from_iter(&past))
            }
            Source::Synonyms | Source::Wordnet => Vec::new(),
        })
    }

    fn global_sample(&self, count: usize) -> Result<Vec<u64>> {
        let latest = self.index.candidates(&Requirement::Nothing, None, 0, GLOBAL_SAMPLE_WINDOW)?;
        Ok(latest.iter().copied().step_by(latest.len().div_ceil(count).max(1)).collect())
    }

    /// Returns the synonyms of the seeds that add a term to the query and whose words all occur in stored items.
    fn synonyms(&mut self, source: Source, query: &WeightedTerms, seeds: &[Seed]) -> Result<Vec<Related>> {
        let thesauri = self.config.thesauri.clone();
        let mut candidates = Vec::new();
        for (seed, of) in seeds {
            let phrases: Vec<String> = match (source, &thesauri.synonyms, &thesauri.wordnet) {
                (Source::Wordnet, _, None) => {
                    return Err(invalid_query("the source `wordnet` needs the setting `wordnet`"));
                }
                _ if self.terms.analyse(&[TokenizedText::new(seed, Format::Text)]).length == 0 => continue,
                (Source::Wordnet, _, Some(wordnet)) => wordnet.synonyms(seed)?,
                (_, Some((language, file)), _) => file.of(&key(seed, *language)).into_iter().map(Into::into).collect(),
                (_, None, _) => break,
            };
            let before = candidates.len();
            for phrase in phrases.into_iter().take(100) {
                let text = self.terms.analyse(&[TokenizedText::new(&phrase, Format::Text)]);
                let terms: Vec<_> = text.counts.iter().map(|(term, _)| *term).collect();
                self.terms.load_frequencies(terms.iter().copied(), &self.index)?;
                let is_new = terms.iter().any(|term| query.iter().all(|(asked, _)| asked != term));
                let is_used = terms.iter().all(|term| self.terms.statistics.of(*term).occurrences > 0.0);
                if is_new && is_used && candidates.len() < before + MAX_SYNONYMS_PER_SEED {
                    // A synonym from the operator's own file outweighs any computed term.
                    let weight =
                        if source == Source::Synonyms { 3.0 } else { 1.0 / (1 + candidates.len() - before) as f32 };
                    candidates.push(Related { phrase, terms, weight, sources: vec![source], of: *of });
                }
            }
        }
        Ok(candidates)
    }
}
