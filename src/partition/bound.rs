//! Takes apart a partition's bound as `pg_get_expr` prints it.

/// Which rows a partition takes.
#[derive(Debug, PartialEq, Eq)]
pub enum Bound {
    Default,
    List(Vec<Literal>),
    /// From the first, up to but not including the second.
    Range(Vec<Literal>, Vec<Literal>),
    Hash {
        modulus: u64,
        remainder: u64,
    },
}

/// One item of a bound.
#[derive(Debug, PartialEq, Eq)]
pub enum Literal {
    MinValue,
    MaxValue,
    Null,
    Text(String),
}

/// `None` for text that is not understood to its end.
pub fn parse(text: &str) -> Option<Bound> {
    if text == "DEFAULT" {
        return Some(Bound::Default);
    }
    let (bound, rest) = match text.strip_prefix("FOR VALUES ")?.split_once(" (")? {
        ("IN", rest) => {
            let (values, rest) = literals(rest)?;
            (Bound::List(values), rest)
        }
        ("FROM", rest) => {
            let (from, rest) = literals(rest)?;
            let (to, rest) = literals(rest.strip_prefix(" TO (")?)?;
            (Bound::Range(from, to), rest)
        }
        ("WITH", rest) => {
            let (modulus, rest) = rest.strip_prefix("modulus ")?.split_once(", remainder ")?;
            let (remainder, rest) = rest.split_once(')')?;
            let modulus = modulus.parse().ok().filter(|modulus| *modulus > 0)?;
            let remainder = remainder.parse().ok()?;
            (Bound::Hash { modulus, remainder }, rest)
        }
        _ => return None,
    };
    rest.is_empty().then_some(bound)
}

/// The items up to a closing parenthesis, and what follows that.
fn literals(mut text: &str) -> Option<(Vec<Literal>, &str)> {
    let mut items = Vec::new();
    loop {
        let (item, rest) = literal(text)?;
        items.push(item);
        match rest.strip_prefix(", ") {
            Some(rest) => text = rest,
            None => return Some((items, rest.strip_prefix(')')?)),
        }
    }
}

fn literal(text: &str) -> Option<(Literal, &str)> {
    if let Some(mut rest) = text.strip_prefix('\'') {
        let mut value = String::new();
        loop {
            let (plain, after) = rest.split_once('\'')?;
            value.push_str(plain);
            match after.strip_prefix('\'') {
                Some(after) => rest = after,
                None => return Some((Literal::Text(value), after)),
            }
            value.push('\'');
        }
    }
    let (word, rest) = text.split_at(text.find([',', ')'])?);
    let is_number = || word.bytes().all(|byte| b"0123456789.".contains(&byte));
    let literal = match word {
        "MINVALUE" => Literal::MinValue,
        "MAXVALUE" => Literal::MaxValue,
        "NULL" => Literal::Null,
        _ if is_number() || matches!(word, "true" | "false") => Literal::Text(word.into()),
        _ => return None,
    };
    Some((literal, rest))
}
