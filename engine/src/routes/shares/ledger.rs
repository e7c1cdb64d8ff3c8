//! The shares of joined rows as they stream past, in memory that follows the players that may be listed.

use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use crate::error::Outcome;
use crate::players::NOBODY;
use crate::runtime::Reservation;

/// A share is here, then among those of its game, and then ranked.
const SHARE_BYTES: usize = 3 * size_of::<Share>();

#[derive(Clone, Copy, Default)]
pub(super) struct Share {
    pub game: u32,
    /// An exogenous row's amount goes to nobody.
    pub player: u32,
    pub value: f64,
}

impl Share {
    fn rank(&self) -> (Reverse<u64>, u32) {
        (Reverse(self.value.abs().to_bits()), self.player)
    }
}

/// A sum with what its additions have rounded away, so that their order does not show.
#[derive(Clone, Copy, Default)]
pub(super) struct Sum(pub [f64; 2]);

impl Sum {
    #[inline]
    fn add(&mut self, value: f64) {
        let [sum, lost] = &mut self.0;
        let before = std::mem::replace(sum, *sum + value);
        let added = *sum - before;
        *lost += (before - (*sum - added)) + (value - added);
    }

    pub fn total(self) -> f64 {
        self.0[0] + self.0[1]
    }
}

/// What is known of a game besides its shares.
#[derive(Clone, Default)]
pub(super) struct Account {
    /// Of the amounts that were summed: the sum of their absolute values.
    pub size: f64,
    /// Of the players that are too small to be listed: their number, values, and absolute values.
    pub rest: (usize, Sum, Sum),
    leaders: Vec<Share>,
    /// The best of the rest.
    floor: Option<(Reverse<u64>, u32)>,
}

impl Account {
    #[inline]
    fn pass_over(rest: &mut (usize, Sum, Sum), share: &Share) {
        rest.0 += 1;
        rest.1.add(share.value);
        rest.2.add(share.value.abs());
    }

    #[inline]
    fn add(&mut self, share: Share, top: usize) {
        if self.floor.is_some_and(|floor| share.rank() > floor) {
            return Self::pass_over(&mut self.rest, &share);
        }
        self.leaders.push(share);
        if self.leaders.len() > 2 * top {
            self.floor = Some(self.leaders.select_nth_unstable_by_key(top, Share::rank).1.rank());
            self.leaders.drain(top..).for_each(|share| Self::pass_over(&mut self.rest, &share));
        }
    }
}

/// Shares are listed while they are about as many as the players, and summed after.
pub(super) struct Ledger {
    listed: Vec<Vec<Share>>,
    room: usize,
    summed: FxHashMap<(u32, u32), Sum>,
    accounts: Vec<Account>,
    /// If each player has one share, only so many are wanted of each game.
    top: Option<usize>,
    reservation: Reservation,
}

impl Ledger {
    pub fn new(
        games: usize,
        players: usize,
        top: Option<usize>,
        reservation: Reservation,
    ) -> Outcome<Self> {
        let top =
            top.map(|top| top.max(1)).filter(|top| top.saturating_mul(4 * games.max(1)) < players);
        reservation.grow(games * (size_of::<Account>() + 2 * SHARE_BYTES * top.unwrap_or(0)))?;
        let (listed, summed, accounts) =
            (Vec::new(), FxHashMap::default(), vec![Account::default(); games]);
        Ok(Self { listed, room: 2 * players, summed, accounts, top, reservation })
    }

    pub fn add(&mut self, mut shares: Vec<Share>) -> Outcome<()> {
        if let Some(top) = self.top {
            shares.retain(|&share| {
                if share.player != NOBODY && share.value != 0.0 {
                    self.accounts[share.game as usize].add(share, top);
                }
                share.player == NOBODY
            });
        } else if let Some(room) = self.room.checked_sub(shares.len()) {
            self.room = room;
            self.reservation.grow(SHARE_BYTES * shares.len())?;
            self.listed.push(shares);
            return Ok(());
        }
        let before = self.summed.len();
        for Share { game, player, value } in shares {
            self.summed.entry((game, player)).or_default().add(value);
            self.accounts[game as usize].size += value.abs();
        }
        self.reservation.grow(2 * SHARE_BYTES * (self.summed.len() - before))
    }

    /// All shares that are kept, and each game's account.
    pub fn take(&mut self) -> (Vec<Vec<Share>>, Vec<Account>) {
        let summed = self.summed.drain();
        let summed = summed
            .flat_map(|((game, player), sum)| sum.0.map(|value| Share { game, player, value }));
        let leaders =
            self.accounts.iter_mut().flat_map(|account| std::mem::take(&mut account.leaders));
        self.listed.push(summed.chain(leaders).collect());
        (std::mem::take(&mut self.listed), std::mem::take(&mut self.accounts))
    }
}
