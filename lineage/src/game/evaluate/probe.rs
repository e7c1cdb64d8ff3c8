//! Every player's gain at one set.

use std::sync::Arc;

use super::followers::{Flip, Follower};
use crate::{Options, Result};

/// The place of a class that is not measured.
pub(super) const CLOSED: u32 = u32::MAX;
/// So many flips are gathered before the follower is asked.
const FLIPS: usize = 1024;

/// The classes that are measured, and each class's place among them.
pub(super) struct Open {
    pub classes: Vec<u32>,
    places: Vec<u32>,
}

impl Open {
    pub fn new(count: usize, is_open: impl Fn(usize) -> bool) -> Self {
        let classes: Vec<u32> = (0..count as u32).filter(|&own| is_open(own as usize)).collect();
        let mut places = vec![CLOSED; count];
        (0..).zip(&classes).for_each(|(place, &class)| places[class as usize] = place);
        Self { classes, places }
    }
}

/// A follower with what it takes to measure it.
#[derive(Clone)]
pub(super) struct Probe<F> {
    pub follower: F,
    /// The worths of the set, once it was measured.
    pub usual: Vec<f64>,
    class_of: Arc<[u32]>,
    /// How many members of each class are present. They are its first ones.
    present: Vec<u32>,
    entered: Vec<u32>,
    /// Each flip stands for a share of the class at some place.
    flips: Vec<Flip>,
    shares: Vec<(u32, f64)>,
    changed: Vec<f64>,
}

impl<F: Follower> Probe<F> {
    pub fn new(follower: F) -> Self {
        let (classes, usual) = (follower.classes(), vec![0.0; follower.games()]);
        let mut class_of = vec![0; classes.items().len()];
        for (class, members) in (0..).zip(classes.iter()) {
            members.iter().for_each(|&own| class_of[own as usize] = class);
        }
        let (present, (entered, flips, shares, changed)) =
            (vec![0; classes.len()], Default::default());
        Self {
            follower,
            usual,
            class_of: class_of.into(),
            present,
            entered,
            flips,
            shares,
            changed,
        }
    }

    /// The class of each player.
    pub fn class_of(&self) -> &[u32] {
        &self.class_of
    }

    #[inline]
    pub fn admit(&mut self, class: u32) {
        let player = self.follower.classes()[class as usize][self.present[class as usize] as usize];
        self.follower.admit(player);
        self.entered.push(player);
        self.present[class as usize] += 1;
    }

    pub fn reset_to(&mut self, empty: &Self) {
        self.entered.iter().for_each(|&own| self.present[self.class_of[own as usize] as usize] = 0);
        self.follower.reset_to(&empty.follower, &mut self.entered.drain(..));
    }

    /// Calls `found` with a place in `open`, a game, a gain, and the share of the class that has it.
    /// Notes the worths in `largest`, and gives the number of classes that it looked at.
    pub fn measure(
        &mut self,
        open: &Open,
        largest: &mut [[f64; 2]],
        options: &Options,
        mut found: impl FnMut(usize, usize, f64, f64),
    ) -> Result<usize> {
        self.follower.worths(&mut self.usual)?;
        let holders =
            self.follower.holders().map(<[u32]>::len).filter(|&own| own < open.classes.len());
        let (count, games) = (holders.unwrap_or(open.classes.len()), self.usual.len());
        for start in (0..count).step_by(FLIPS) {
            let (classes, all) =
                (self.follower.classes(), self.follower.holders().filter(|_| holders.is_some()));
            self.flips.clear();
            self.shares.clear();
            for at in start..count.min(start + FLIPS) {
                let holder = all.map(|own| own[at]);
                let class = holder
                    .map_or_else(|| open.classes[at], |own| self.class_of[own as usize])
                    as usize;
                let place = open.places[class];
                if place == CLOSED {
                    continue;
                }
                let (members, present) = (&classes[class], self.present[class] as usize);
                for (alike, is_present) in [(present, true), (members.len() - present, false)] {
                    if alike > 0
                        && let player = members[present - usize::from(is_present)]
                        && holder.is_none_or(|own| own == player)
                    {
                        self.flips.push(Flip { player, is_present });
                        self.shares.push((
                            place,
                            if alike == members.len() {
                                1.0
                            } else {
                                alike as f64 / members.len() as f64
                            },
                        ));
                    }
                }
            }
            self.changed.resize(self.flips.len() * games, 0.0);
            self.follower.flipped(&self.flips, &mut self.changed, options)?;
            for (game, &usual) in self.usual.iter().enumerate() {
                let mut most = largest[game][1];
                for ((flip, &(place, share)), &changed) in self
                    .flips
                    .iter()
                    .zip(&self.shares)
                    .zip(self.changed.iter().skip(game).step_by(games))
                {
                    if changed != usual {
                        let size =
                            if changed.abs() > usual.abs() { changed.abs() } else { usual.abs() };
                        most = if size > most { size } else { most };
                        found(
                            place as usize,
                            game,
                            if flip.is_present { usual - changed } else { changed - usual },
                            share,
                        );
                    }
                }
                largest[game][1] = most;
            }
        }
        Ok(count)
    }
}
