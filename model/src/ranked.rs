//! A queue in order of rank, from which any entry can be taken.

use std::collections::{BTreeMap, VecDeque};

/// A priority, and then the order of arrival. The least comes first.
pub(crate) type Rank = (i64, u64);

/// Most entries arrive in order, and those need no tree.
#[derive(Default)]
pub(crate) struct Ranked {
    /// In rising order. `None` has been taken; that is never the first, nor most of them.
    orderly: VecDeque<(Rank, Option<usize>)>,
    taken: usize,
    others: BTreeMap<Rank, usize>,
}

impl Ranked {
    #[inline]
    pub fn len(&self) -> usize {
        self.orderly.len() - self.taken + self.others.len()
    }

    #[inline]
    pub fn insert(&mut self, rank: Rank, key: usize) {
        if self.orderly.back().is_none_or(|last| last.0 < rank) {
            self.orderly.push_back((rank, Some(key)));
        } else {
            self.others.insert(rank, key);
        }
    }

    #[inline]
    pub fn first(&self) -> Option<(Rank, usize)> {
        let orderly = self.orderly.front().and_then(|&(rank, key)| Some((rank, key?)));
        let Some((&rank, &key)) = self.others.first_key_value() else { return orderly };
        orderly.filter(|first| first.0 < rank).or(Some((rank, key)))
    }

    /// Takes out an entry that is here.
    #[inline]
    pub fn remove(&mut self, rank: Rank) {
        if self.orderly.pop_front_if(|first| first.0 == rank).is_none() {
            self.remove_later(rank);
        }
        if self.taken > 0 {
            self.tidy();
        }
    }

    fn remove_later(&mut self, rank: Rank) {
        if self.others.remove(&rank).is_none() {
            let at = self.orderly.partition_point(|entry| entry.0 < rank);
            self.orderly[at].1 = None;
            self.taken += 1;
        }
    }

    fn tidy(&mut self) {
        while self.orderly.pop_front_if(|first| first.1.is_none()).is_some() {
            self.taken -= 1;
        }
        if 2 * self.taken > self.orderly.len() {
            self.orderly.retain(|entry| entry.1.is_some());
            self.taken = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_sorted_map() {
        let (mut ranked, mut map, mut seed) = (Ranked::default(), BTreeMap::new(), 1u64);
        let mut below = |bound: usize| {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (seed >> 33) as usize % bound
        };
        let mut gone = Vec::new();
        for key in 0..20_000 {
            if below(40) >= map.len() {
                // As after a preemption, a rank may come back.
                let back = (below(4) == 0).then(|| gone.pop()).flatten();
                let rank = back.unwrap_or((-i64::from(below(4) == 0), key as u64));
                ranked.insert(rank, key);
                map.insert(rank, key);
            } else {
                let rank = *map.keys().nth(below(map.len()) * below(2)).unwrap();
                ranked.remove(rank);
                map.remove(&rank);
                gone.push(rank);
            }
            let first = map.first_key_value().map(|(&rank, &key)| (rank, key));
            assert_eq!((ranked.first(), ranked.len()), (first, map.len()));
        }
    }
}
