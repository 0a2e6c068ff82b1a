//! Retrieval and ranking, in two stages: the index's postings give a shortlist, which is then reranked on the items'
//! full text.

use std::rc::Rc;

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use tidings_learn::rank::indexed_text::{IndexedText, TermId, WeightedTerms, top_terms};
use tidings_learn::rank::rocchio::{centroid, expanded};
use tidings_learn::rank::similarity::{Measure, TermCoverage};
use tidings_learn::rank::weighted_boolean::refined;
use tidings_learn::stats::{Accumulator, for_each_term};
use tidings_match::item::Document;
use tidings_match::rule::{Clause, Condition, Requirement, WordPattern, relative_weights};
use tidings_match::text::{Format, Language, TokenizedText, shorten};

use super::{Searcher, Selection, SoftRanking, texts};
use crate::search::index::Period;

/// How many postings the first stage reads, rarest terms first.
const MAX_POSTINGS: usize = 300_000;
/// How many items the first stage passes on to be reranked.
const SHORTLIST_SIZE: usize = 1000;
/// A rule is evaluated on at most this many candidates, newest first.
const MAX_CANDIDATES: usize = 200_000;
/// Evaluation stops after this many matches.
pub const MAX_MATCHES: usize = 10_000;
const MAX_QUERY_TERMS: usize = 200;
/// Blind (pseudo-relevance) feedback assumes that this many of the top results are relevant.
const BLIND_FEEDBACK_ITEMS: usize = 10;
/// Each of those results is weighted by its score, relative to the best, raised to this power.
const BLIND_FEEDBACK_EXPONENT: i32 = 4;
/// The share of a query's weight that goes to the terms of relevant items.
const FEEDBACK_SHARE: f32 = 0.7;
/// The share of a query's weight that goes to related terms.
const EXPANSION_SHARE: f32 = 0.3;
const MAX_EXPANSION_TERMS: usize = 20;

/// A ranked result, with the query that produced it.
#[derive(Default)]
pub struct Found {
    /// Item numbers with their scores, best first.
    pub items: Vec<(u64, f32)>,
    /// The query's terms, before expansion and feedback.
    pub query: WeightedTerms,
    /// The terms by which the items were ranked, after expansion and feedback.
    pub expanded_query: WeightedTerms,
    pub rule: Option<Clause>,
}

/// The items to rank, each with its number.
type Pool = Vec<(u64, Rc<IndexedText>)>;

fn best_first(mut items: Vec<(u64, f32)>) -> Vec<(u64, f32)> {
    items.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(b.0.cmp(&a.0)));
    items
}

impl Searcher<'_> {
    /// Retrieves and ranks the items that `selection` describes.
    pub fn find(&mut self, selection: &Selection) -> Result<Found> {
        selection.check()?;
        if selection.profile.is_some() {
            return self.find_by_profile(selection);
        }
        let period = selection.period()?;
        let measure = selection.measure.unwrap_or(self.config.methods.measure);
        let mut rule = selection.rule.as_deref().map(|rule| self.parse(rule)).transpose()?;
        if let (Some(soft), Some(rule)) = (selection.soft, &rule) {
            let query = self.terms_of_rule(rule)?;
            let items = best_first(self.soft_scores(soft, rule, period)?);
            return Ok(Found { items, expanded_query: query.clone(), query, rule: Some(rule.relaxed()) });
        }
        let mut query = selection.text.as_deref().map(|text| self.terms_of_text(text)).transpose()?.unwrap_or_default();
        let is_by_words = !query.is_empty() || !selection.like.is_empty();
        if !is_by_words && let Some(text) = selection.text.as_deref() {
            // Every word of the text is a stop word or is unknown. The text may still be a name, so search for it as a
            // phrase.
            let Ok(phrase) = self.parse(&tidings_match::rule::literal(text)) else { return Ok(Found::default()) };
            rule = Some(Clause {
                condition: Condition::All(rule.into_iter().chain([phrase]).collect()),
                span: 0..0,
                weight: 1.0,
            });
        }
        let mut matches = None;
        if !is_by_words && let Some(rule) = &rule {
            query = self.terms_of_rule(rule)?;
            matches = Some(
                self.matching_items(&rule.requirement(), period, 0, |document| rule.matches(document).then_some(()))?,
            );
        }
        let matches: Option<Pool> = matches.map(|found| found.into_iter().map(|(at, text, ())| (at, text)).collect());
        let rank = |this: &mut Self, expanded_query: &WeightedTerms, coverage_share: f32| {
            let pool = match &matches {
                Some(matches) => matches.clone(),
                None => this.shortlist(expanded_query, rule.as_ref(), period)?,
            };
            this.rank(&pool, measure, expanded_query, &query, coverage_share)
        };
        let mut expanded_query = query.clone();
        let mut coverage_share = 1.0;
        if !selection.expand.is_empty() {
            let first = rank(self, &expanded_query, coverage_share)?;
            let seeds = self.seeds(selection.text.as_deref(), rule.as_ref().zip(selection.rule.as_deref()));
            let related = self.related(&query, &first, &seeds, &selection.expand)?;
            let terms = related
                .iter()
                .take(MAX_EXPANSION_TERMS)
                .flat_map(|one| one.terms.iter().map(|term| (*term, one.weight)));
            expanded_query = expanded(&expanded_query, &Vec::from_iter(terms), EXPANSION_SHARE);
            coverage_share = 1.0 - EXPANSION_SHARE;
        }
        let like = self.resolve_items(&selection.like)?;
        let unlike = self.resolve_items(&selection.unlike)?;
        let mut wanted: Vec<_> = like.iter().map(|number| (*number, 1.0)).collect();
        if selection.blind && like.is_empty() {
            let first = rank(self, &expanded_query, coverage_share)?;
            let assumed = first.iter().filter(|(number, _)| !unlike.contains(number)).take(BLIND_FEEDBACK_ITEMS);
            for (number, score) in assumed {
                let relative_score = (score / first[0].1).max(0.01);
                wanted.push((*number, relative_score.powi(BLIND_FEEDBACK_EXPONENT)));
            }
        }
        if !wanted.is_empty() {
            let relevant = self.sample(wanted.iter().map(|(number, _)| *number))?;
            let not_relevant = self.sample(unlike.clone())?;
            let relevant: Vec<_> = texts(&relevant).into_iter().zip(wanted.iter().map(|(_, weight)| *weight)).collect();
            let terms = centroid(&relevant, &texts(&not_relevant), |term| self.terms.statistics.idf(term));
            expanded_query = expanded(&expanded_query, &terms, FEEDBACK_SHARE);
            coverage_share *= 1.0 - FEEDBACK_SHARE;
        }
        let mut items = rank(self, &expanded_query, coverage_share)?;
        items.retain(|(number, _)| !like.contains(number) && !unlike.contains(number));
        Ok(Found {
            items,
            query: if query.is_empty() { top_terms(expanded_query.clone(), 5) } else { query },
            expanded_query,
            rule,
        })
    }

    /// Returns the terms of the eight most frequent words that match `word_pattern`.
    fn terms_of_pattern(&mut self, word_pattern: &WordPattern) -> Result<Vec<TermId>> {
        let words = self.index.words(word_pattern)?.unwrap_or_default();
        let language = self.config.language;
        let stems = words.iter().take(8).map(|word| language.stems_of(&word.word).swap_remove(0));
        let mut terms: Vec<_> = stems.filter_map(|stem| self.terms.id_of(stem)).collect();
        terms.sort_unstable();
        terms.dedup();
        self.terms.load_frequencies(terms.iter().copied(), &self.index)?;
        Ok(terms)
    }

    pub(super) fn terms_of_rule(&mut self, rule: &Clause) -> Result<WeightedTerms> {
        let mut query = Accumulator::default();
        let wanted = rule.positive_terms();
        let word_patterns = wanted.iter().flat_map(|(term, weight)| {
            term.word_patterns().into_iter().map(move |word_pattern| (word_pattern, *weight))
        });
        for (word_pattern, weight) in word_patterns.take(MAX_QUERY_TERMS) {
            if self.is_exhausted() {
                break;
            }
            for term in self.terms_of_pattern(word_pattern)? {
                query.add(term as usize, weight.min(1e6));
            }
        }
        Ok(query.into_sparse().0)
    }

    /// Returns the weighted terms of free text. Adds a note for up to three words that no item has.
    pub(super) fn terms_of_text(&mut self, text: &str) -> Result<WeightedTerms> {
        let passage = TokenizedText::new(text, Format::Text);
        let language = self.config.language;
        let mut query = Accumulator::default();
        let mut words = Vec::new();
        let mut unknown = Vec::new();
        for_each_term(&passage, 0..passage.tokens.len().min(5 * MAX_QUERY_TERMS), language, |_, bytes| {
            words.push(&text[bytes])
        });
        for word in words {
            let stems = language.stems_of(word);
            let is_wanted = self.terms.id_of(stems[0].clone()).is_some() && word.is_ascii();
            let terms = self.terms_of_pattern(&WordPattern::Word(language, stems))?;
            if terms.is_empty() && is_wanted && unknown.len() < 3 {
                unknown.push(word);
            }
            for term in terms {
                query.add(term as usize, 1.0);
            }
        }
        for word in unknown {
            self.note_unknown(word)?;
        }
        Ok(query.into_sparse().0)
    }

    pub(super) fn note_unknown(&mut self, word: &str) -> Result<()> {
        let folded = Language::NONE.stems_of(word).swap_remove(0);
        let edits = if folded.len() > 7 { 2 } else { 1 };
        // The search for a similar spelling scans the whole dictionary.
        let is_worth_it = (4..30).contains(&folded.len()) && !self.is_exhausted();
        let near = if is_worth_it { self.index.nearest_spelling(&folded, edits)? } else { None };
        let hint = near.map(|near| format!("; did you mean `{near}`?")).unwrap_or_default();
        self.note(format!("no item has `{}`{hint}", shorten(word, 60)));
        Ok(())
    }

    /// Runs `test` on the index's candidates for `requirement` that are numbered above `after`, newest first. Returns
    /// the number, text and outcome of each item for which `test` returns `Some`.
    pub(super) fn matching_items<T>(
        &mut self,
        requirement: &Requirement,
        period: Option<Period>,
        after: u64,
        test: impl Fn(&Document) -> Option<T>,
    ) -> Result<Vec<(u64, Rc<IndexedText>, T)>> {
        let mut found = Vec::new();
        let filter = self.index.proximity_filter(requirement)?;
        for (tried, number) in
            self.index.candidates(requirement, period, after, MAX_CANDIDATES + 1)?.into_iter().enumerate()
        {
            if tried == MAX_CANDIDATES || found.len() == MAX_MATCHES || self.is_exhausted() {
                self.mark_incomplete(format!("only the latest {tried} items that might match were read"));
                break;
            }
            let before = self.bytes_read.get();
            if let Some(document) = self.document(number)?
                && filter.as_ref().is_none_or(|filter| filter.passes(&document))
                && let Some(outcome) = self.evaluate(&document, || test(&document))
            {
                found.push((number, self.text_of(number, &document), outcome));
            } else {
                // A rejected item is not kept in memory, so it does not count against the budget.
                self.bytes_read.set(before);
            }
        }
        Ok(found)
    }

    /// The first stage. Returns the items that satisfy `rule` and have the highest total weight of query terms,
    /// preferring the newest on a tie.
    fn shortlist(&mut self, query: &[(TermId, f32)], rule: Option<&Clause>, period: Option<Period>) -> Result<Pool> {
        self.terms.load_frequencies(query.iter().map(|(term, _)| *term), &self.index)?;
        let statistics = &self.terms.statistics;
        let mut terms =
            top_terms(query.iter().map(|(term, weight)| (*term, weight * statistics.idf(*term))), MAX_QUERY_TERMS);
        terms.sort_by(|a, b| statistics.of(a.0).items.total_cmp(&statistics.of(b.0).items));
        let mut scores = HashMap::<u64, f32>::default();
        let mut budget = MAX_POSTINGS;
        for (term, weight) in terms {
            // A term with too many postings to read discriminates little. It still counts in the second stage.
            if scores.len() >= SHORTLIST_SIZE && statistics.of(term).items > budget as f32 {
                break;
            }
            let words = self.index.with_stem(self.config.language, self.terms.stem(term))?;
            let postings = self.index.items_with_any(&words, period, budget)?;
            budget -= postings.len();
            for number in postings {
                *scores.entry(number).or_default() += weight;
            }
        }
        if let Some(rule) = rule {
            let possible = self.index.candidates(&rule.requirement(), period, 0, MAX_POSTINGS)?;
            let oldest = possible.get(MAX_POSTINGS - 1).copied().unwrap_or(0);
            let possible: HashSet<_> = possible.into_iter().collect();
            scores.retain(|number, _| *number < oldest || possible.contains(number));
        }
        let mut pool = Vec::new();
        for (number, _) in best_first(scores.into_iter().collect()) {
            if pool.len() == SHORTLIST_SIZE || self.is_exhausted() {
                break;
            }
            let text = match rule {
                None => self.text(number)?,
                Some(rule) => self.document(number)?.and_then(|document| {
                    self.evaluate(&document, || rule.matches(&document).then_some(()))?;
                    Some(self.text_of(number, &document))
                }),
            };
            if let Some(text) = text {
                pool.push((number, text));
            }
        }
        Ok(pool)
    }

    /// The second stage. An item's score is `measure` for `query`, scaled so that the best item has 1, plus `share`
    /// times its [`TermCoverage`] bonus for the original query, `asked`.
    fn rank(
        &mut self,
        pool: &Pool,
        measure: Measure,
        query: &[(TermId, f32)],
        asked: &WeightedTerms,
        share: f32,
    ) -> Result<Vec<(u64, f32)>> {
        if measure.needs_all_frequencies() {
            for (_, text) in pool {
                if self.is_exhausted() {
                    break;
                }
                self.terms.load_frequencies(text.counts.iter().map(|(term, _)| *term), &self.index)?;
            }
        }
        let statistics = &self.terms.statistics;
        let scores: Vec<_> = pool.iter().map(|(_, text)| measure.score(query, text, statistics)).collect();
        let (least, most) = scores.iter().fold((0.0_f32, 0.0_f32), |(low, high), it| (low.min(*it), high.max(*it)));
        let asked: Vec<_> = asked.iter().map(|(term, weight)| (*term, weight * statistics.idf(*term))).collect();
        let scored = pool.iter().zip(scores).map(|((number, text), score)| {
            let scaled = if most > least { (score - least) / (most - least) } else { 1.0 };
            (*number, scaled + share * TermCoverage::new(&asked, text).bonus())
        });
        Ok(best_first(scored.collect()))
    }

    /// Scores the matches and near misses of a rule, by a soft Boolean model or by Salton's refinement.
    fn soft_scores(&mut self, ranking: SoftRanking, rule: &Clause, period: Option<Period>) -> Result<Vec<(u64, f32)>> {
        let loose = rule.relaxed();
        if let Some(model) = ranking.model() {
            let degree = |item: &Document| loose.matches(item).then(|| rule.degree(model, item)).filter(|it| *it > 0.0);
            let found = self.matching_items(&loose.requirement(), period, 0, degree)?;
            return Ok(found.into_iter().map(|(number, _, degree)| (number, degree)).collect());
        }
        let is_and = matches!(rule.condition, Condition::All(_));
        let operands = rule.operands().filter(|_| !matches!(rule.condition, Condition::AtLeast(..)));
        let operands = operands.unwrap_or(std::slice::from_ref(rule));
        let weights = relative_weights(operands);
        let heavy = operands.iter().zip(&weights).filter(|(_, weight)| **weight >= 1.0);
        let requirement = if is_and {
            Requirement::All(heavy.map(|(operand, _)| operand.requirement()).collect())
        } else {
            rule.requirement()
        };
        let found = self.matching_items(&requirement, period, 0, |document| {
            let holds: Vec<_> = operands.iter().map(|operand| operand.matches(document)).collect();
            let held = holds.iter().filter(|held| **held).count();
            (held >= if is_and { holds.len() - 1 } else { 1 }).then_some(holds)
        })?;
        let vectors: Vec<_> = found.iter().map(|(_, text, _)| text.vector(|_| 1.0)).collect();
        let (numbers, holds): (Vec<_>, Vec<_>) = found.into_iter().map(|(number, _, holds)| (number, holds)).unzip();
        Ok(refined(is_and, &weights, &holds, &vectors).into_iter().map(|(at, score)| (numbers[at], score)).collect())
    }
}
