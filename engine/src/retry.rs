//! The loop in which work starts again after the data has shown that it must be done another way.

use crate::error::Outcome;
use crate::fallback::Fallback;

/// Makes an `attempt` with some choices. If that fails with a [`Fallback`], `revise` may change the choices
/// and return true, for another attempt. It must make each change only once, so that the attempts end.
pub(crate) async fn retried<Choices: Clone, T, Attempt: Future<Output = Outcome<T>>>(
    mut choices: Choices,
    attempt: impl Fn(Choices) -> Attempt,
    mut revise: impl FnMut(&mut Choices, &Fallback) -> bool,
) -> Outcome<T> {
    loop {
        match attempt(choices.clone()).await {
            Err(failure) if failure.fallback().is_some_and(|why| revise(&mut choices, why)) => {}
            outcome => return outcome,
        }
    }
}
