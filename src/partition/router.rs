//! A table's tree of partitions, and the way of a row through it.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use super::bound::{self, Bound, Literal};
use super::hash;
use super::value::{Kind, Value};
use crate::postgres::partitions::{Collation, KeyColumn, Member, Partitioning, Strategy, Tree};
use crate::row::{Column, Relation, TableOid};

/// A deeper subtree is not routed, which bounds the recursion.
const LEVELS_MAX: usize = 32;

/// A row's value in Postgres's text or in `to_jsonb`'s spelling. `None` is NULL.
pub type Text<'a> = Option<Cow<'a, str>>;

/// Where a row belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Leaf(TableOid),
    /// In any or none of the leaves beneath a key that cannot be evaluated.
    Unroutable,
    /// No partition takes it.
    Nowhere,
}

/// Routes the rows of one table.
pub struct Router {
    root: Node,
    /// The leaves that `Route::Unroutable` stands for.
    pub unroutable: BTreeSet<TableOid>,
    /// The relation's columns that a route may depend on.
    pub columns: BTreeSet<usize>,
    /// Each integer at which a route by one integer column may change. `None` if it may anywhere.
    pub cuts: Option<BTreeSet<i64>>,
}

enum Node {
    End(Route),
    Split(Box<Split>),
}

/// A partitioned table.
struct Split {
    choice: Choice,
    children: Vec<Node>,
}

/// Picks one of a table's partitions, by its place among them.
struct Choice {
    /// Each column's place in the relation, and its type.
    key: Vec<(usize, Kind)>,
    bounds: Bounds,
    default: Option<usize>,
}

enum Bounds {
    List(BTreeMap<Option<Value>, usize>),
    /// By the lower bound: the upper one, and the partition.
    Range(BTreeMap<Vec<Limit>, (Vec<Limit>, usize)>),
    /// By modulus, and then by remainder.
    Hash(BTreeMap<u64, BTreeMap<u64, usize>>),
}

/// One column of a range's bound.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Limit {
    Min,
    At(Value),
    Max,
}

/// What a router is made from.
struct Plan<'a> {
    children: BTreeMap<TableOid, Vec<&'a Member>>,
    relation: &'a Relation,
    is_masked: &'a dyn Fn(&Column) -> bool,
    /// The server hashes bytes as we do. A big-endian one does not.
    hashes_agree: bool,
}

impl Router {
    /// For rows of `relation`, which is the root of `tree`.
    pub fn new(tree: &Tree, relation: &Relation, is_masked: &dyn Fn(&Column) -> bool) -> Self {
        let mut plan = Plan {
            children: BTreeMap::new(),
            relation,
            is_masked,
            hashes_agree: hash::of_bytes(Tree::HASHED_TEXT.as_bytes()) == tree.hash_of_text,
        };
        for member in &tree.partitions {
            plan.children.entry(member.parent).or_default().push(member);
        }
        let mut router = Self {
            root: Node::End(Route::Nowhere),
            unroutable: BTreeSet::new(),
            columns: BTreeSet::new(),
            cuts: Some(BTreeSet::new()),
        };
        router.root = router.add(&plan, &tree.root, 0);
        router
    }

    fn add(&mut self, plan: &Plan<'_>, table: &Member, level: usize) -> Node {
        let Some(partitioning) = &table.partitioning else {
            return Node::End(Route::Leaf(table.oid));
        };
        let children = plan.children_of(table);
        let choice = Choice::new(plan, partitioning, children).filter(|_| level < LEVELS_MAX);
        let Some(choice) = choice else {
            let mut beneath = children.to_vec();
            while let Some(member) = beneath.pop() {
                beneath.extend(plan.children_of(member));
                if member.partitioning.is_none() {
                    self.unroutable.insert(member.oid);
                }
            }
            return Node::End(Route::Unroutable);
        };
        self.columns.extend(choice.key.iter().map(|(at, _)| at));
        self.cuts.take_if(|cuts| !choice.add_cuts(cuts));
        let children = children
            .iter()
            .map(|child| self.add(plan, child, level + 1))
            .collect();
        Node::Split(Box::new(Split { choice, children }))
    }

    /// `text` gives a value by its column's place. `None` if one is absent, or is not of its type.
    pub fn route<'a>(&self, text: impl Fn(usize) -> Option<Text<'a>>) -> Option<Route> {
        let mut node = &self.root;
        loop {
            let Split { choice, children } = match node {
                Node::End(route) => return Some(*route),
                Node::Split(split) => &**split,
            };
            let value = |(column, kind): &(usize, Kind)| match text(*column)? {
                Some(text) => kind.parse(&text).map(Some),
                None => Some(None),
            };
            let key = choice.key.iter().map(value).collect::<Option<_>>()?;
            match choice.bounds.find(key).or(choice.default) {
                Some(nth) => node = children.get(nth)?,
                None => return Some(Route::Nowhere),
            }
        }
    }
}

impl<'a> Plan<'a> {
    fn children_of(&self, table: &Member) -> &[&'a Member] {
        self.children.get(&table.oid).map_or(&[], Vec::as_slice)
    }

    /// A key column's place and type, if its values can be treated as `strategy` does.
    fn key_column(&self, key: &KeyColumn, strategy: Strategy) -> Option<(usize, Kind)> {
        let name = key.name.as_ref()?;
        let mut columns = self.relation.columns.iter().enumerate();
        let (place, column) = columns.find(|(_, column)| column.name == *name)?;
        let kind = Kind::of(column, key.class_type?).filter(|_| !(self.is_masked)(column))?;
        let is_exact = match (&kind, strategy) {
            (Kind::Text | Kind::PaddedText, Strategy::List) => key.collation != Collation::Loose,
            (Kind::Text | Kind::PaddedText, Strategy::Range) => {
                key.collation == Collation::Bytewise && key.is_utf8
            }
            (Kind::Text | Kind::PaddedText, Strategy::Hash) => {
                key.collation != Collation::Loose && key.is_utf8 && self.hashes_agree
            }
            (Kind::Uuid, Strategy::Hash) => self.hashes_agree,
            (Kind::Enum(_), Strategy::Range | Strategy::Hash) | (Kind::Numeric, Strategy::Hash) => {
                false
            }
            _ => true,
        };
        is_exact.then_some((place, kind))
    }
}

impl Choice {
    /// `None` unless the key and every bound are understood.
    fn new(plan: &Plan<'_>, partitioning: &Partitioning, children: &[&Member]) -> Option<Self> {
        let strategy = partitioning.strategy?;
        let key: Vec<(usize, Kind)> = partitioning
            .key
            .iter()
            .map(|column| plan.key_column(column, strategy))
            .collect::<Option<_>>()?;
        let mut bounds = match strategy {
            Strategy::List => Bounds::List(BTreeMap::new()),
            Strategy::Range => Bounds::Range(BTreeMap::new()),
            Strategy::Hash => Bounds::Hash(BTreeMap::new()),
        };
        let mut default = None;
        for (nth, child) in children.iter().enumerate() {
            match (bound::parse(child.bound.as_ref()?)?, &mut bounds) {
                (Bound::Default, _) => default = Some(nth),
                (Bound::List(literals), Bounds::List(list)) => {
                    for literal in literals {
                        let value = match (literal, &key[..]) {
                            (Literal::Null, _) => None,
                            (Literal::Text(text), [(_, kind)]) => Some(kind.parse(&text)?),
                            _ => return None,
                        };
                        list.insert(value, nth);
                    }
                }
                (Bound::Range(from, to), Bounds::Range(ranges)) => {
                    ranges.insert(limits(&key, from)?, (limits(&key, to)?, nth));
                }
                (Bound::Hash { modulus, remainder }, Bounds::Hash(moduli)) => {
                    moduli.entry(modulus).or_default().insert(remainder, nth);
                }
                _ => return None,
            }
        }
        Some(Self {
            key,
            bounds,
            default,
        })
    }

    /// Adds the integers at which the choice may change, and says whether those are all.
    fn add_cuts(&self, cuts: &mut BTreeSet<i64>) -> bool {
        let mut add = |value: &Value| {
            if let Value::Integer(integer) = value {
                cuts.extend([*integer, integer.saturating_add(1)]);
            }
        };
        match &self.bounds {
            Bounds::List(list) => list.keys().flatten().for_each(add),
            Bounds::Range(ranges) => {
                for limit in ranges
                    .iter()
                    .flat_map(|(from, (to, _))| [from, to])
                    .flatten()
                {
                    if let Limit::At(value) = limit {
                        add(value);
                    }
                }
            }
            Bounds::Hash(_) => return false,
        }
        true
    }
}

fn limits(key: &[(usize, Kind)], literals: Vec<Literal>) -> Option<Vec<Limit>> {
    if literals.len() != key.len() {
        return None;
    }
    let limit = |((_, kind), literal): (&(usize, Kind), Literal)| match literal {
        Literal::MinValue => Some(Limit::Min),
        Literal::MaxValue => Some(Limit::Max),
        Literal::Text(text) => kind.parse(&text).map(Limit::At),
        Literal::Null => None,
    };
    key.iter().zip(literals).map(limit).collect()
}

impl Bounds {
    /// The partition that takes a key, other than the default one. A NULL is in no range, and adds
    /// nothing to a hash.
    fn find(&self, key: Vec<Option<Value>>) -> Option<usize> {
        match self {
            Self::List(list) => list.get(key.first()?).copied(),
            Self::Range(ranges) => {
                let limits = key.into_iter().map(|value| value.map(Limit::At));
                let key: Vec<Limit> = limits.collect::<Option<_>>()?;
                let (_, (to, nth)) = ranges.range::<Vec<Limit>, _>(..=&key).next_back()?;
                (key < *to).then_some(*nth)
            }
            Self::Hash(moduli) => {
                let hashes = key.iter().flatten().filter_map(Value::hash);
                let hash = hashes.fold(0, hash::combine);
                let mut moduli = moduli.iter();
                moduli.find_map(|(modulus, taken)| taken.get(&(hash % modulus)).copied())
            }
        }
    }
}
