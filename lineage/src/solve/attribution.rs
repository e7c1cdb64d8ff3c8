//! The values of a function's players.

use std::sync::{Arc, OnceLock};

use num_traits::Zero;

use crate::formula::Lists;
use crate::sampler::Estimates;
use crate::{Method, Value};

/// With more players than this, a value can be too small for a double without being zero.
const NO_UNDERFLOW: usize = 256;

/// A probability, or the expected worth of a game.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Mean {
    /// The number.
    pub value: Value,
    /// The method taken. Only [`Method::Sample`] is not exact.
    pub method: Method,
    /// Whether sampling stopped before the error was as small as was asked.
    pub is_cut_short: bool,
}

impl Mean {
    pub(crate) fn exact(value: Value, method: Method) -> Self {
        Self { value, method, is_cut_short: false }
    }

    pub(crate) fn sampled(Estimates { mut values, is_cut_short }: Estimates) -> Self {
        Self { value: values.swap_remove(0), method: Method::Sample, is_cut_short }
    }
}

/// The players of a function with their values. A variable that is not listed has the value 0.
///
/// Symmetric players form a *class*, which holds their value once.
#[derive(Debug, Clone)]
pub struct Attribution {
    doubles: Option<Vec<(u32, f64)>>,
    /// Made from `doubles` when it is first needed.
    grouped: OnceLock<Box<Grouped>>,
    /// Each variable with its class, in ascending order. Made from that when it is first needed.
    listed: OnceLock<Box<[(u32, u32)]>>,
    method: Method,
    is_cut_short: bool,
}

#[derive(Debug, Clone)]
struct Grouped {
    members: Lists<u32>,
    classes: Arc<[Value]>,
}

/// Players in order of their values.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Ranking {
    /// The leading variables.
    pub variables: Vec<u32>,
    /// For these and then for all others: an index into [`Attribution::classes`], and how many in a
    /// row have it.
    pub runs: Vec<(u32, u32)>,
}

impl Attribution {
    /// `members` has the variables of each of `classes`.
    pub(crate) fn new(mut members: Lists<u32>, classes: Arc<[Value]>, method: Method) -> Self {
        let few = members.items().len() <= NO_UNDERFLOW;
        let is_zero = |value: &Value| match &value.fraction {
            Some(fraction) => fraction.is_zero(),
            None => few && value.value == 0.0 && value.error == 0.0,
        };
        if classes.iter().any(is_zero) {
            let kept = members.iter().zip(&*classes);
            members = kept
                .map(|(class_members, value)| {
                    if is_zero(value) { &[] } else { class_members }.iter().copied()
                })
                .collect();
        }
        (0..members.len()).for_each(|class| members.list_mut(class).sort_unstable());
        Self {
            doubles: None,
            grouped: Box::new(Grouped { members, classes }).into(),
            ..Self::of_doubles(Vec::new(), method)
        }
    }

    /// Each variable is a class of its own.
    pub(crate) fn of_each(all: impl IntoIterator<Item = (u32, Value)>, method: Method) -> Self {
        let (variables, values): (Vec<u32>, Vec<Value>) = all.into_iter().unzip();
        Self::new(variables.into_iter().map(|variable| [variable]).collect(), values.into(), method)
    }

    /// Of exact values, in ascending order of their players.
    pub(crate) fn of_doubles(mut doubles: Vec<(u32, f64)>, method: Method) -> Self {
        doubles.retain(|entry| entry.1 != 0.0);
        let (grouped, listed) = Default::default();
        Self { doubles: Some(doubles), grouped, listed, method, is_cut_short: false }
    }

    /// The same of variables in any order. Among many, a 0 may have underflowed, and stays.
    pub(crate) fn of_unordered(mut doubles: Vec<(u32, f64)>, method: Method) -> Self {
        doubles.sort_by_key(|entry| entry.0);
        match doubles.len() {
            ..=NO_UNDERFLOW => Self::of_doubles(doubles, method),
            _ => Self { doubles: Some(doubles), ..Self::of_doubles(Vec::new(), method) },
        }
    }

    pub(crate) fn cut_short(self, is_cut_short: bool) -> Self {
        Self { is_cut_short, ..self }
    }

    fn grouped(&self) -> &Grouped {
        self.grouped.get_or_init(|| {
            let doubles = self.doubles.as_deref().unwrap_or_default();
            let classes = doubles.iter().map(|entry| Value::double(entry.1)).collect();
            Grouped { members: doubles.iter().map(|entry| [entry.0]).collect(), classes }.into()
        })
    }

    /// The variables of some classes in ascending order, each with its class.
    fn merged(&self, classes: impl Iterator<Item = usize>) -> Vec<(u32, u32)> {
        let (members, mut all) = (&self.grouped().members, Vec::new());
        classes.for_each(|class| {
            all.extend(members[class].iter().map(|&variable| (variable, class as u32)))
        });
        all.sort_by_key(|entry| entry.0);
        all
    }

    fn listed(&self) -> &[(u32, u32)] {
        self.listed.get_or_init(|| self.merged(0..self.classes().len()).into())
    }

    /// The variables in ascending order with their values, if those are exact doubles that form no
    /// classes; else `self` again. For millions of players this saves most of the memory.
    pub fn into_doubles(self) -> Result<Vec<(u32, f64)>, Self> {
        if let Some(doubles) = self.doubles { Ok(doubles) } else { Err(self) }
    }

    pub(super) fn as_doubles(&self) -> Option<&[(u32, f64)]> {
        self.doubles.as_deref()
    }

    /// For each class, the sum of its members' values.
    pub(super) fn sums_of_classes(&self) -> impl ExactSizeIterator<Item = f64> {
        let Grouped { members, classes } = self.grouped();
        members.iter().zip(&**classes).map(|(members, class)| class.value * members.len() as f64)
    }

    /// Whether sampling stopped before its errors were as small as was asked.
    pub fn is_cut_short(&self) -> bool {
        self.is_cut_short
    }

    /// The method taken. Only [`Method::Sample`] is not exact.
    pub fn method(&self) -> Method {
        self.method
    }

    /// The value of one variable, if it is listed.
    pub fn get(&self, variable: u32) -> Option<&Value> {
        let at = self.listed().binary_search_by_key(&variable, |player| player.0).ok()?;
        Some(&self.classes()[self.listed()[at].1 as usize])
    }

    /// Each listed variable with its value, in ascending order of variables.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u32, &Value)> {
        self.listed().iter().map(|&(variable, class)| (variable, &self.classes()[class as usize]))
    }

    /// The value of each class.
    pub fn classes(&self) -> &Arc<[Value]> {
        &self.grouped().classes
    }

    /// The `top` variables of largest absolute value, ties in ascending order, each with its index
    /// into [`Self::classes`].
    pub fn ranked(&self, top: usize) -> Vec<(u32, u32)> {
        let Ranking { variables, runs } = self.ranking(top);
        let classes = runs.iter().flat_map(|run| std::iter::repeat_n(run.0, run.1 as usize));
        variables.into_iter().zip(classes).collect()
    }

    /// The same in less memory, where millions of players have a handful of values.
    pub fn ranking(&self, top: usize) -> Ranking {
        let Grouped { members, classes } = self.grouped();
        let size = |class: usize| classes[class].value.abs();
        let mut order: Vec<usize> = (0..classes.len()).collect();
        order.retain(|&class| !members[class].is_empty());
        order.sort_unstable_by(|&a, &b| size(b).total_cmp(&size(a)));
        let mut variables = Vec::with_capacity(top.min(members.items().len()));
        let mut runs = Vec::with_capacity(order.len());
        for tied in order.chunk_by(|&a, &b| size(a) == size(b)) {
            let room = top - variables.len();
            if tied.len() == 1 || room == 0 {
                variables.extend(members[tied[0]].iter().take(room));
                runs.extend(tied.iter().map(|&class| (class as u32, members[class].len() as u32)));
            } else {
                let all = self.merged(tied.iter().copied());
                variables.extend(all.iter().take(room).map(|entry| entry.0));
                runs.extend(
                    all.chunk_by(|a, b| a.1 == b.1).map(|run| (run[0].1, run.len() as u32)),
                );
            }
        }
        Ranking { variables, runs }
    }
}
