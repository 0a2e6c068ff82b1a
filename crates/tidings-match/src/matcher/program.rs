//! The compiled form of a rule, a flat array of instructions in prefix order, and its interpreter.

use super::item_terms::ItemTerms;
use super::lexicon::TermId;
use crate::item::Document;
use crate::rule::Clause;

/// A bit set of the zones of an item: its title, its body, and all other fields.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Zones(pub u8);

impl Zones {
    pub const TITLE: Self = Self(1);
    pub const BODY: Self = Self(2);
    pub const TEXT: Self = Self(3);
    pub const OTHER: Self = Self(4);
    pub const ANYWHERE: Self = Self(7);
}

/// An [`Op`] in the top 3 bits, and its argument in the rest.
#[derive(Clone, Copy, Debug)]
pub struct Instruction(u32);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    /// Holds if the item has a term. The argument is 3 bits of [`Zones`] and 26 bits of [`TermId`].
    Term,
    /// Calls the plain evaluator. The argument is the index of a clause in the program.
    Evaluate,
    // For the remaining operations, the argument is the total length of the operands that follow.
    All,
    Any,
    Not,
    /// Holds if its terms are on adjacent words.
    Phrase,
    /// Followed by the distance, and then two terms.
    Near,
    /// Followed by the number of operands that must hold, and then the operands.
    AtLeast,
}

impl Instruction {
    const TERM_ID_BITS: u32 = 26;
    const FLAT: u32 = 1 << 28;

    pub fn new(op: Op, argument: usize) -> Self {
        Self((op as u32) << 29 | argument as u32)
    }

    /// Encodes a distance or a count. It carries an operation other than [`Op::Term`], so that it is never read as a
    /// term.
    pub fn number(number: usize) -> Self {
        Self::new(Op::Evaluate, number)
    }

    pub fn term(term_id: TermId, zones: Zones) -> Self {
        Self(u32::from(zones.0) << Self::TERM_ID_BITS | term_id.0)
    }

    pub fn op(self) -> Op {
        match self.0 >> 29 {
            0 => Op::Term,
            1 => Op::Evaluate,
            2 => Op::All,
            3 => Op::Any,
            4 => Op::Not,
            5 => Op::Phrase,
            6 => Op::Near,
            _ => Op::AtLeast,
        }
    }

    pub fn argument(self) -> usize {
        (self.0 & (Self::FLAT - 1)) as usize
    }

    /// Marks a group whose operands are all terms.
    pub fn flat(self) -> Self {
        Self(self.0 | Self::FLAT)
    }

    fn is_flat(self) -> bool {
        self.0 & Self::FLAT != 0
    }

    /// Returns the number of instructions in the expression that starts with this one.
    fn length(self) -> usize {
        if self.0 >> 29 <= Op::Evaluate as u32 { 1 } else { 1 + self.argument() }
    }

    pub fn term_id(self) -> TermId {
        TermId(self.0 & ((1 << Self::TERM_ID_BITS) - 1))
    }

    pub fn zones(self) -> Zones {
        Zones((self.0 >> Self::TERM_ID_BITS) as u8)
    }
}

/// The instructions of one expression, including its operands.
#[derive(Clone, Copy)]
pub struct Node<'a>(pub &'a [Instruction]);

impl<'a> Node<'a> {
    pub fn head(self) -> Instruction {
        self.0[0]
    }

    /// Returns the distance of a NEAR, or the count of an ATLEAST.
    pub fn number(self) -> usize {
        self.0[1].argument()
    }

    pub fn operands(self) -> impl Iterator<Item = Node<'a>> {
        let mut rest = &self.0[if matches!(self.head().op(), Op::Near | Op::AtLeast) { 2 } else { 1 }..];
        std::iter::from_fn(move || {
            let length = rest.first()?.length();
            rest.split_off(..length).map(Node)
        })
    }
}

const MAX_INLINE: usize = 14;

/// A compiled rule. It occupies one cache line, which holds all the instructions of most rules.
#[repr(align(64))]
pub struct Program {
    /// The instructions, padded to a fixed length. Unused if `spilled` is set.
    inline: [Instruction; MAX_INLINE],
    spilled: Option<Box<Spilled>>,
}

struct Spilled {
    code: Box<[Instruction]>,
    /// The clauses that need the plain evaluator, such as those with symbols, regular expressions or ranges.
    clauses: Box<[Clause]>,
}

impl Default for Program {
    /// Returns a program that matches nothing.
    fn default() -> Self {
        Self::new(&[Instruction::new(Op::Any, 0)], Vec::new())
    }
}

impl Program {
    pub fn new(code: &[Instruction], clauses: Vec<Clause>) -> Self {
        let spills = code.len() > MAX_INLINE || !clauses.is_empty();
        Self {
            inline: std::array::from_fn(|at| code[at.min(code.len() - 1)]),
            spilled: spills.then(|| Box::new(Spilled { code: code.into(), clauses: clauses.into() })),
        }
    }

    pub fn root(&self) -> Node<'_> {
        Node(self.spilled.as_ref().map_or_else(|| &self.inline[..self.inline[0].length()], |spilled| &spilled.code))
    }

    /// Returns each term id once for every time that the compiler acquired it.
    pub fn term_ids(&self) -> impl Iterator<Item = TermId> {
        self.root().0.iter().filter(|word| word.op() == Op::Term).map(|word| word.term_id())
    }

    /// Returns whether the program is so short and simple that it cannot exhaust its budget.
    pub fn is_small(&self) -> bool {
        self.spilled.is_none()
    }

    pub fn matches(&self, item_terms: &ItemTerms, document: &Document) -> bool {
        self.run(self.root(), item_terms, document)
    }

    fn run(&self, node: Node, item_terms: &ItemTerms, document: &Document) -> bool {
        // Most operands are terms, which are tested here without a recursive call.
        let holds = |operand: Node| match operand.head().op() {
            Op::Term => item_terms.has(operand.head()),
            _ => self.run(operand, item_terms, document),
        };
        match node.head().op() {
            Op::Term => item_terms.has(node.head()),
            Op::Evaluate => {
                self.spilled.as_ref().is_some_and(|all| all.clauses[node.head().argument()].matches(document))
            }
            // The CPU cannot predict which of many terms an item has, so 16 are tested for each branch.
            Op::Any if node.head().is_flat() => {
                node.0[1..].chunks(16).any(|terms| terms.iter().fold(false, |any, term| any | item_terms.has(*term)))
            }
            Op::All if node.head().is_flat() => node.0[1..].iter().fold(true, |all, term| all & item_terms.has(*term)),
            Op::All => node.operands().all(holds),
            Op::Any => node.operands().any(holds),
            Op::Not => !node.operands().all(holds),
            Op::AtLeast => node.operands().filter(|operand| holds(*operand)).nth(node.number() - 1).is_some(),
            Op::Phrase => item_terms.has_phrase(&node.0[1..], document),
            Op::Near => item_terms.has_near(node.0[2], node.0[3], node.number() as u32, document),
        }
    }
}
