//! Computing the sentence embedding of an item from its title and body.

use rayon::prelude::*;
use tidings_embed::Embedder;
use tidings_match::item::Item;
use tidings_match::text::TokenizedText;

/// Does nothing if the item already has an embedding.
pub fn embed_item(embedder: &Embedder, item: &mut Item) {
    if item.embedding.is_none() {
        let [title, body] = [item.title(), item.body()].map(|text| TokenizedText::new(text, item.format()).text);
        item.embedding = embedder.embed(&format!("{title}\n{body}"));
    }
}

pub fn embed_items<'a>(embedder: &Embedder, items: impl IntoParallelIterator<Item = &'a mut Item>) {
    items.into_par_iter().for_each(|item| embed_item(embedder, item));
}
